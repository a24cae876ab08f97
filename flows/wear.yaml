# yaml-language-server: $schema=./flow.schema.json
# Foresees when simulated batteries run down, and writes the warnings to a file. See docs/predictions.md.
flow: wear
nodes:
  readings:
    type: simulate.in
    sensors: 3
    fields: charge
    readings: 3000
    fault_rate: 0
    wear: -8
    wires: [battery]
  battery:
    type: predict.limit
    field: charge
    below: 20
    horizon: 2d
    wires: [incidents]
  incidents:
    type: incidents
    wires: [log]
  log:
    type: file.out
    path: out/wear.csv
