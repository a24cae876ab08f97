# yaml-language-server: $schema=./flow.schema.json
# The three predictors side by side, on surges that build up for a few readings before they break out.
flow: predict
nodes:
  readings:
    type: simulate.in
    sensors: 10
    readings: 6000
    faults: surge
    fault_rate: 0.01
    wires: [detect]
  detect:
    type: detect.autoencoder
    wires: [logistic, svm, perceptron]
  logistic:
    type: predict.logistic
    horizon: [1, 3]
    wires: [logistic_warnings]
  svm:
    type: predict.svm
    wires: [svm_warnings]
  perceptron:
    type: predict.perceptron
    wires: [perceptron_warnings]
  logistic_warnings: {type: file.out, path: out/logistic.csv, only_outliers: true}
  svm_warnings: {type: file.out, path: out/svm.csv, only_outliers: true}
  perceptron_warnings: {type: file.out, path: out/perceptron.csv, only_outliers: true}
