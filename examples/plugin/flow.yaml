# Try both node types with `oddflow run flow.yaml --local`.
flow: jumps
nodes:
  readings: {type: simulate.in, sensors: 2, readings: 600, wires: [jump, detect]}
  jump: {type: jump, wires: [jumps]}
  jumps: {type: file.out, path: out/jumps.csv}
  detect: {type: detect.jump, largest: 3, wires: [outliers]}
  outliers: {type: file.out, path: out/outliers.csv, only_outliers: true}
