# yaml-language-server: $schema=./flow.schema.json
# Every sensor moves to a new level for good. The change test notices, and the detector learns anew.
flow: change-dlis
nodes:
  readings:
    type: simulate.in
    sensors: 20
    readings: 3000
    faults: [spike, change]
    wires: [detect]
  detect:
    type: detect.auto
    wires: [drift, incidents]
  drift:
    type: change.dlis
    retrain: detect
    wires: [incidents, changes]
  incidents:
    type: incidents
    wires: [log]
  changes: {type: file.out, path: out/change-dlis/changes.csv}
  log: {type: file.out, path: out/change-dlis/incidents.csv}
