apiVersion: v1
kind: ConfigMap
metadata:
  name: oddflow-ray
data:
  # With this file in its home, Ray asks no cloud metadata service about itself.
  ray_bootstrap_config.yaml: "{}"
---
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: oddflow
spec:
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      include-dashboard: "false"
      disable-usage-stats: "true"
      node-manager-port: "6380"
    template: &pod
      metadata:
        labels: {app.kubernetes.io/part-of: oddflow}
      spec:
        automountServiceAccountToken: false
        securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
        containers:
          - name: ray
            image: oddflow
            env:
              - {name: RAY_AUTH_MODE, value: token}
              - name: RAY_AUTH_TOKEN
                valueFrom:
                  secretKeyRef: {name: oddflow-ray, key: auth_token}
              - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              - {name: RAY_ENABLE_UV_RUN_RUNTIME_ENV, value: "0"}
              - {name: HOME, value: /home/oddflow}
            resources:
              requests: {cpu: "4", memory: 4Gi}
              limits: {cpu: "4", memory: 4Gi}
            # KubeRay's own probes need Ray's dashboard.
            readinessProbe:
              tcpSocket: {port: 6380}
            livenessProbe:
              tcpSocket: {port: 6380}
              initialDelaySeconds: 120
            volumeMounts:
              - {name: state, mountPath: /state}
              - {name: ray, mountPath: /home/oddflow/ray_bootstrap_config.yaml, subPath: ray_bootstrap_config.yaml}
        volumes:
          - name: state
            persistentVolumeClaim: {claimName: oddflow-state}
          - name: ray
            configMap: {name: oddflow-ray}
  workerGroupSpecs:
    - groupName: shards
      replicas: 2
      minReplicas: 2
      maxReplicas: 2
      rayStartParams:
        node-manager-port: "6380"
      template: *pod
