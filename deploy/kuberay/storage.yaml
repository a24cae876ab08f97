# Every actor writes its own part of a checkpoint, so all pods share this volume. It also holds the spool.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: oddflow-state
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 20Gi}
