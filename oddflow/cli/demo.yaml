flow: demo
nodes:
  readings:
    type: simulate.in
    sensors: 60
    readings: 4000
    weather: true
    fault_rate: 0.00004
    faults: [spike, shift, noise, stuck, gap, invalid]
    slow_faults: 3
    wires: [detect, peers]
  detect:
    type: detect.auto
    wires: [incidents]
  peers:
    type: detect.peers
    wires: [incidents]
  battery:
    type: simulate.in
    name: battery
    sensors: 1
    fields: charge
    readings: 4000
    fault_rate: 0
    wear: -8
    wires: [battery-low]
  battery-low:
    type: predict.limit
    below: 20
    horizon: 2d
    wires: [incidents]
  filter:
    type: simulate.in
    name: filter
    sensors: 1
    fields: resistance
    readings: 4000
    fault_rate: 0
    wear: 30
    wires: [filter-clogged]
  filter-clogged:
    type: predict.limit
    above: 400
    horizon: 2d
    wires: [incidents]
  incidents:
    type: incidents
    escalate: true
