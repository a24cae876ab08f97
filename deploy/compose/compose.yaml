# InfluxDB, Grafana, and oddflow with a simulated fleet. docs/deploy.md says how to start it.
name: oddflow
services:
  influxdb:
    image: influxdb:1.12
    restart: unless-stopped
    environment:
      INFLUXDB_DB: oddflow
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_ADMIN_USER: oddflow
      INFLUXDB_ADMIN_PASSWORD: ${INFLUX_PASSWORD:?set it in .env}
      INFLUXDB_REPORTING_DISABLED: "true"
      # The default index refuses the 100,001st sensor.
      INFLUXDB_DATA_INDEX_VERSION: tsi1
    volumes:
      - influxdb:/var/lib/influxdb
    healthcheck:
      # While it sets itself up, it listens on loopback alone.
      test: [CMD, curl, -fsS, "http://influxdb:8086/ping"]
      interval: 5s
      start_period: 1m

  grafana:
    image: grafana/grafana:13.0.1
    restart: unless-stopped
    ports:
      - 127.0.0.1:3000:3000
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in .env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/oddflow/oddflow-fleet.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
      INFLUX_URL: http://influxdb:8086
      INFLUX_BUCKET: oddflow
      INFLUX_TOKEN: oddflow:${INFLUX_PASSWORD:?set it in .env}
    volumes:
      - grafana:/var/lib/grafana
      - ../../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../../grafana/dashboards:/var/lib/grafana/dashboards/oddflow:ro
    depends_on:
      influxdb: {condition: service_healthy}

  oddflow:
    image: oddflow:0.1.0
    pull_policy: build
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    command: [run, /flows/flow.yaml]
    restart: unless-stopped
    init: true
    # Ray passes batches through shared memory.
    shm_size: 1gb
    stop_grace_period: 90s
    ports:
      - 127.0.0.1:8186:8186
    environment:
      STATE: /state
      LISTEN: 0.0.0.0
      INFLUX_URL: http://influxdb:8086
      INFLUX_USER: oddflow
      INFLUX_PASSWORD: ${INFLUX_PASSWORD:?set it in .env}
      ODDFLOW_TOKEN: ${ODDFLOW_TOKEN:?set it in .env}
    volumes:
      - state:/state
      - ./flow.yaml:/flows/flow.yaml:ro
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9464/health')"]
      interval: 30s
      start_period: 2m
    depends_on:
      influxdb: {condition: service_healthy}

volumes:
  influxdb:
  grafana:
  state:
