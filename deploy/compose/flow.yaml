# yaml-language-server: $schema=../../flows/flow.schema.json
# A simulated fleet with three days of history that goes on live, and a port for readings of your own.
flow: fleet
state: ${STATE}
runtime:
  shards: 2
  status_port: 9464
nodes:
  simulated:
    type: simulate.in
    sensors: 50
    interval: 1m
    start: -3d
    readings: null
    live: true
    fault_rate: 0.0003
    wires: [detect]
  pushed:
    type: http.in
    host: ${LISTEN:-127.0.0.1}
    token: ${ODDFLOW_TOKEN}
    wires: [detect]
  detect:
    type: detect.auto
    wires: [drift, forewarn, incidents, results]
  drift:
    type: change.dlis
    retrain: detect
    wires: [incidents, results]
  forewarn:
    type: predict.logistic
    wires: [incidents, results]
  incidents:
    type: incidents
    wires: [results]
  results:
    type: influxdb.out
    url: ${INFLUX_URL}
    bucket: oddflow
    username: ${INFLUX_USER}
    password: ${INFLUX_PASSWORD}
