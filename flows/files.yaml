# yaml-language-server: $schema=./flow.schema.json
# Reads a logger's export as it was saved: title, units, semicolons, decimal commas and local times.
flow: files
nodes:
  readings:
    type: file.in
    path: samples/*.csv
    timezone: Europe/Berlin
    wires: [detect]
  detect:
    type: detect.auto
    wires: [verdicts, outliers]
  verdicts:
    type: file.out
    path: ./out/files-verdicts.parquet
  outliers:
    type: file.out
    path: ./out/files-outliers.csv
    only_outliers: true
