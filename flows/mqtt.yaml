# yaml-language-server: $schema=./flow.schema.json
# Readings from a broker, and incidents back to it:
#   mosquitto_pub -q 1 -t plant/north/b1/temperature -m 71.3
#   mosquitto_sub -q 1 -t 'oddflow/#'
flow: mqtt
state: ./out/mqtt-state
nodes:
  readings:
    type: mqtt.in
    url: ${MQTT_URL:-mqtt://127.0.0.1:1883}
    topic: plant/{site}/{sensor}/{field}
    wires: [detect]
  detect:
    type: detect.auto
    wires: [incidents, verdicts]
  incidents:
    type: incidents
    wires: [alerts]
  verdicts:
    type: file.out
    path: ./out/mqtt-verdicts.csv
  alerts:
    type: mqtt.out
    url: ${MQTT_URL:-mqtt://127.0.0.1:1883}
