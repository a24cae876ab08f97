# yaml-language-server: $schema=./flow.schema.json
# Judges half-hourly means of some sensors. `rate` would act on energy counters, and passes other fields on.
flow: prepare
nodes:
  readings:
    type: simulate.in
    sensors: 20
    readings: 3000
    fields: [temperature, battery]
    wires: [choose]
  choose:
    type: select
    sensors: sensor-000?
    exclude: {fields: battery}
    wires: [power]
  power:
    type: rate
    fields: energy*
    per: 1h
    wires: [means]
  means:
    type: resample
    every: 30m
    aggregate: mean
    wires: [detect]
  detect:
    type: detect.auto
    wires: [verdicts]
  verdicts:
    type: file.out
    path: ./out/prepare-verdicts.csv
