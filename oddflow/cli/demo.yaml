flow: demo
nodes:
  readings:
    type: simulate.in
    sensors: 60
    readings: 4000
    wires: [detect, pca]
  detect:
    type: detect.auto
    wires: [drift, forewarn, incidents]
  pca:
    type: detect.pca
    wires: [incidents]
  drift:
    type: change.dlis
    retrain: [detect, pca]
    wires: [incidents]
  forewarn:
    type: predict.logistic
    horizon: 3
    wires: [incidents]
  incidents:
    type: incidents
