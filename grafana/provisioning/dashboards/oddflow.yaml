# Written by `oddflow grafana`.
apiVersion: 1
providers:
  - name: oddflow
    folder: oddflow
    type: file
    options:
      path: /var/lib/grafana/dashboards/oddflow
