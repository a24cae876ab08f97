# yaml-language-server: $schema=./flow.schema.json
# A forecaster per quarter of an hour, refitted weekly. Each incident says whether to check the sensor or the process.
flow: forecast
nodes:
  readings:
    type: simulate.in
    sensors: 10
    interval: 15m
    readings: 4000
    faults_after: 2800
    wires: [detect]
  detect:
    type: detect.forecast
    model: constructive            # or evolving
    train_size: 2688               # four weeks
    refit_every: 672
    wires: [incidents, outliers]
  incidents:
    type: incidents
    wires: [log]
  outliers: {type: file.out, path: out/forecast-outliers.csv, only_outliers: true}
  log: {type: file.out, path: out/forecast-incidents.csv}
