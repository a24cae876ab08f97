# yaml-language-server: $schema=./flow.schema.json
# An ARIMA model per series, refitted in the retrain actors, with a band around its one-step forecast.
flow: arima
nodes:
  readings:
    type: simulate.in
    sensors: 10
    readings: 2000
    wires: [detect]
  detect:
    type: detect.arima
    train_size: 200
    refit_every: 2000
    k: 6                           # standard errors; the default of 8 suits noise with heavier tails
    wires: [incidents, outliers]
  incidents:
    type: incidents
    wires: [log]
  outliers: {type: file.out, path: out/arima-outliers.csv, only_outliers: true}
  log: {type: file.out, path: out/arima-incidents.csv}
