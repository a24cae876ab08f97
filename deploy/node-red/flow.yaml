# yaml-language-server: $schema=../../flows/flow.schema.json
# The other end of flows.json: Node-RED sends readings, and is sent the incidents.
flow: node-red
nodes:
  readings:
    type: http.in
    port: ${HTTP_PORT:-8186}
    token: ${ODDFLOW_TOKEN}
    wires: [detect]
  detect:
    type: detect.auto
    wires: [incidents]
  incidents:
    type: incidents
    wires: [node-red]
  node-red:
    type: webhook.out
    url: ${NODE_RED_URL:-http://127.0.0.1:1880}/oddflow/incidents
    token: ${ODDFLOW_TOKEN}
