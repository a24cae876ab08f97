"""InfluxDB 1.x, 2.x and 3 as a source and as a sink."""
