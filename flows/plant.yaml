# yaml-language-server: $schema=./flow.schema.json
# Each site hears of its own incidents, and critical ones also go to Alertmanager. See docs/notifications.md.
flow: plant
state: ./state
nodes:
  readings:
    type: influxdb.in
    url: ${INFLUX_URL:-http://127.0.0.1:8086}
    token: ${INFLUX_TOKEN:-}
    bucket: plant
    measurement: pumps
    sensor: [site, pump]
    wires: [rise]
  rise:
    type: derive
    fields: {rise: outlet - inlet}
    wires: [detect, dry-running]
  detect:
    type: detect.auto
    wires: [incidents]
  dry-running:
    type: detect.rule
    when: rise < 0.5
    for: 5m
    overrides:
      - {sensors: "*/main", severity: critical}
    wires: [incidents]
  incidents:
    type: incidents
    escalate: true
    wires: [north, south, on-call]
  north: {type: filter, where: site = 'north', wires: [north-chat]}
  south: {type: filter, where: site = 'south', wires: [south-mail]}
  north-chat:
    type: notify.out
    urls: ${NORTH_URL:-ntfy://127.0.0.1:8080/north}
  south-mail:
    type: notify.out
    urls: ${SOUTH_URL:-mailto://127.0.0.1?from=plant@example.org&to=south@example.org}
    quiet_hours: 22:00-07:00
    digest: "07:00"
  on-call:
    type: alertmanager.out
    url: ${ALERTMANAGER_URL:-http://127.0.0.1:9093}
    min_severity: critical
