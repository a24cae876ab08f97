# The driver joins the cluster as a node of its own, where files, listeners and the spool stay.
# If the head is lost, it fails, is started again and continues from the last checkpoint.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: oddflow-driver
spec:
  replicas: 1
  # Two runs cannot share a state.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: oddflow-driver}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: oddflow-driver
        app.kubernetes.io/part-of: oddflow
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 90
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: oddflow
          image: oddflow
          command:
            - /bin/sh
            - -c
            - >-
              ray start --address=oddflow-head-svc:6379 --num-cpus=0 --object-store-memory=536870912
              --disable-usage-stats
              && exec oddflow run /flows/flow.yaml --address auto --log-format json
          envFrom:
            - secretRef: {name: oddflow-flow-variables}
          env:
            - {name: RAY_AUTH_MODE, value: token}
            - name: RAY_AUTH_TOKEN
              valueFrom:
                secretKeyRef: {name: oddflow-ray, key: auth_token}
            - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
            - {name: RAY_ENABLE_UV_RUN_RUNTIME_ENV, value: "0"}
            - {name: HOME, value: /home/oddflow}
          ports:
            - {name: readings, containerPort: 8186}
            - {name: status, containerPort: 9464}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          startupProbe:
            httpGet: {path: /health, port: status}
            failureThreshold: 60
          # Not /health: while a sink waits out an outage, readings must still be taken.
          livenessProbe:
            tcpSocket: {port: status}
          readinessProbe:
            httpGet: {path: /ping, port: readings}
            timeoutSeconds: 5
          volumeMounts:
            - {name: flow, mountPath: /flows}
            - {name: state, mountPath: /state}
            - {name: shared-memory, mountPath: /dev/shm}
            - {name: ray, mountPath: /home/oddflow/ray_bootstrap_config.yaml, subPath: ray_bootstrap_config.yaml}
      volumes:
        - name: flow
          configMap: {name: oddflow-flow}
        - name: state
          persistentVolumeClaim: {claimName: oddflow-state}
        - name: shared-memory
          emptyDir: {medium: Memory}
        - name: ray
          configMap: {name: oddflow-ray}
