# yaml-language-server: $schema=./flow.schema.json
# Readings are sent to the flow, by Telegraf, an InfluxDB client or curl:
#   curl --data-binary 'boiler,sensor=b1 temperature=71.3' http://127.0.0.1:8186/write
flow: http
state: ./out/http-state
nodes:
  readings:
    type: http.in
    port: ${HTTP_PORT:-8186}
    wires: [detect]
  detect:
    type: detect.auto
    wires: [incidents, verdicts]
  incidents:
    type: incidents
    wires: [log]
  verdicts:
    type: file.out
    path: ./out/http-verdicts.csv
  log:
    type: file.out
    path: ./out/http-incidents.jsonl
