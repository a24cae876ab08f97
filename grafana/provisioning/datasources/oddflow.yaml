# Written by `oddflow grafana`.
apiVersion: 1
datasources:
  - name: oddflow-influxdb
    uid: oddflow-influxdb
    type: influxdb
    access: proxy
    url: $INFLUX_URL
    jsonData:
      dbName: $INFLUX_BUCKET
      httpMode: GET
      httpHeaderName1: Authorization
    secureJsonData:
      httpHeaderValue1: Token $INFLUX_TOKEN
