# yaml-language-server: $schema=./flow.schema.json
# A delayed LSTM per series, learned from its first readings. Needs the extra `deep`.
flow: dlstm
# On Ray, `runtime: {dedicated: [sensor-0000]}` gives that sensor an actor of its own.
nodes:
  readings:
    type: simulate.in
    sensors: 2
    readings: 4000
    faults: [noise]
    faults_after: 2100
    fault_rate: 0.002
    wires: [detect]
  detect:
    type: detect.dlstm
    train_size: 2000               # or one model for all sensors: `history: {path: normal.csv}`
    window: 12
    filter: 20
    steps: 80                      # few, so that the example is quick
    wires: [incidents, outliers]
  incidents:
    type: incidents
    wires: [log]
  outliers: {type: file.out, path: out/dlstm-outliers.csv, only_outliers: true}
  log: {type: file.out, path: out/dlstm-incidents.csv}
