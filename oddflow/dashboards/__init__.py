"""Grafana dashboards, an alert rule and provisioning files for what `influxdb.out` writes."""
