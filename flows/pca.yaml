# yaml-language-server: $schema=./flow.schema.json
# Three fields judged together. The model is fitted at the start, and again after each lasting change.
flow: pca
nodes:
  readings:
    type: simulate.in
    sensors: 20
    readings: 4000
    fields: [temperature, humidity, pressure]
    wires: [detect]
  detect:
    type: detect.pca
    wires: [drift, outliers]
  drift:
    type: change.dlis
    retrain: detect
    wires: [changes]
  outliers: {type: file.out, path: out/pca/outliers.csv, only_outliers: true}
  changes: {type: file.out, path: out/pca/changes.csv}
