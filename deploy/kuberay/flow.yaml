# yaml-language-server: $schema=../../flows/flow.schema.json
flow: fleet
state: /state/fleet
runtime:
  shards: 8
  status_host: 0.0.0.0
  status_port: 9464
nodes:
  readings:
    type: http.in
    host: 0.0.0.0
    token: ${ODDFLOW_TOKEN}
    wires: [detect]
  detect:
    type: detect.auto
    wires: [incidents, results]
  incidents:
    type: incidents
    wires: [results]
  results:
    type: influxdb.out
    url: ${INFLUX_URL}
    token: ${INFLUX_TOKEN:-}
    bucket: oddflow
    only_outliers: true
