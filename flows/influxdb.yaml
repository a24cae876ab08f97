# yaml-language-server: $schema=./flow.schema.json
# From InfluxDB to InfluxDB and Grafana. Both buckets must exist; see docs/grafana.md.
flow: boiler-room
state: ./state
nodes:
  readings:
    type: influxdb.in
    url: ${INFLUX_URL:-http://127.0.0.1:8086}
    token: ${INFLUX_TOKEN:-}
    bucket: plant
    measurement: boiler
    sensor: [site, sensor_id]
    start: -7d
    wires: [detect, peers]
  detect:
    type: detect.auto
    wires: [incidents, results]
  peers:
    type: detect.peers
    group: site
    wires: [incidents, results]
  incidents:
    type: incidents
    escalate: true
    wires: [results, annotations]
  results:
    type: influxdb.out
    url: ${INFLUX_URL:-http://127.0.0.1:8086}
    token: ${INFLUX_TOKEN:-}
    bucket: plant_oddflow
  annotations:
    type: grafana.annotations
    url: ${GRAFANA_URL:-http://127.0.0.1:3000}
    token: ${GRAFANA_TOKEN:-}
