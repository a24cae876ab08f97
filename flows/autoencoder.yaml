# yaml-language-server: $schema=./flow.schema.json
# One small autoencoder per sensor judges its three fields together.
flow: autoencoder
nodes:
  readings:
    type: simulate.in
    sensors: 20
    readings: 2000
    fields: [temperature, humidity, pressure]
    wires: [detect]
  detect:
    type: detect.autoencoder
    wires: [incidents, outliers]
  incidents:
    type: incidents
    wires: [log]
  outliers: {type: file.out, path: out/outliers.csv, only_outliers: true}
  log: {type: file.out, path: out/incidents.csv}
