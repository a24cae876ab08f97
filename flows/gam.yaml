# yaml-language-server: $schema=./flow.schema.json
# A penalised spline through each series' last readings, with a band around where it leads.
flow: gam
nodes:
  readings:
    type: simulate.in
    sensors: 10
    readings: 2000
    wires: [detect]
  detect:
    type: detect.gam
    window: 60
    k: 6                           # standard errors; the default of 8 suits noise with heavier tails
    wires: [incidents, outliers]
  incidents:
    type: incidents
    wires: [log]
  outliers: {type: file.out, path: out/gam-outliers.csv, only_outliers: true}
  log: {type: file.out, path: out/gam-incidents.csv}
