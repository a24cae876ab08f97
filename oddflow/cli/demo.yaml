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
  incidents:
    type: incidents
    escalate: true
