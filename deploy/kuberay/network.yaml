apiVersion: v1
kind: Service
metadata:
  name: oddflow-readings
spec:
  selector: {app.kubernetes.io/name: oddflow-driver}
  ports:
    - {name: readings, port: 8186, targetPort: readings}
---
# Ray's token travels unencrypted, so only these pods may reach Ray's ports.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: oddflow
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: oddflow}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: oddflow}
    - ports:
        - port: 8186
        - port: 9464
