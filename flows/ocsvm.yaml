# yaml-language-server: $schema=./flow.schema.json
# A one-class SVM for each sensor, fitted on its last two days and again every day.
flow: ocsvm
nodes:
  readings:
    type: simulate.in
    sensors: 20
    readings: 2000
    fields: [temperature, humidity]
    wires: [detect]
  detect:
    type: detect.ocsvm
    train_size: 576
    refit_every: 288
    wires: [outliers]
  outliers: {type: file.out, path: out/ocsvm/outliers.csv, only_outliers: true}
