# yaml-language-server: $schema=./flow.schema.json
# Tells a phone when a freezer gets too warm, behaves oddly or falls silent. See docs/notifications.md.
flow: freezer
nodes:
  readings:
    type: mqtt.in
    url: ${MQTT_URL:-mqtt://127.0.0.1:1883}
    topic: freezers/#
    wires: [too-warm, detect]
  too-warm:
    type: detect.rule
    when: temperature > -15
    for: 20m
    clear: temperature < -17
    severity: critical
    wires: [incidents]
  detect:
    type: detect.auto
    wires: [incidents]
  incidents:
    type: incidents
    escalate: true
    wires: [phone]
  phone:
    type: notify.out
    urls: ${NOTIFY_URL:-ntfy://127.0.0.1:8080/freezer}
    remind_every: 2h
