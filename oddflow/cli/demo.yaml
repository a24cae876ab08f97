flow: demo
nodes:
  readings:
    type: simulate.in
    sensors: 100
    readings: 3000
    wires: [detect]
  detect:
    type: detect.auto
    wires: [incidents]
  incidents:
    type: incidents
