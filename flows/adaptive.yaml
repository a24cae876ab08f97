# yaml-language-server: $schema=./flow.schema.json
# The whole graph: detectors side by side, a change test that retrains them, a predictor, and incidents.
flow: adaptive
nodes:
  readings:
    type: simulate.in
    sensors: 60
    readings: 4000
    wires: [detect, pca]
  detect:
    type: detect.auto
    wires: [drift, forewarn, incidents, outliers]
  pca:
    type: detect.pca
    wires: [incidents]
  drift:
    type: change.dlis
    retrain: [detect, pca]
    wires: [incidents, changes]
  forewarn:
    type: predict.logistic
    horizon: 3
    wires: [incidents, warnings]
  incidents:
    type: incidents
    wires: [log]
  outliers: {type: file.out, path: out/outliers.csv, only_outliers: true}
  changes: {type: file.out, path: out/changes.csv}
  warnings: {type: file.out, path: out/warnings.csv, only_outliers: true}
  log: {type: file.out, path: out/incidents.csv}
