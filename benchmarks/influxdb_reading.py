"""What `influxdb.in` costs on a database of many measurements: `python -m benchmarks.influxdb_reading`."""

import tempfile
import time
from pathlib import Path

from oddflow.node import harness
from oddflow.records.times import MINUTE, parse_moment
from oddflow.specs.influxdb import InfluxIn
from tests.servers.influxdb import InfluxDB

SERIES, READINGS, START, STOP = 1000, 600, "2025-01-06", "2025-01-07"


def rate(server: InfluxDB, measurements: int) -> float:
    bucket, start = server.database(), parse_moment(START, 0)
    for first in range(0, READINGS, 50):
        points = ((series, tick) for tick in range(first, first + 50) for series in range(SERIES))
        server.write(
            bucket, [f"m{s % measurements},id={s} value={t}.5 {start + t * MINUTE}" for s, t in points]
        )
    named = {"measurement": "m0"} if measurements == 1 else {}
    settings, rates = InfluxIn(url=server.url, bucket=bucket, start=START, stop=STOP, **named), []
    for _ in range(3):
        started = time.perf_counter()
        count = sum(frame.height for frame in harness.drain(harness.make(settings)))
        rates.append(count / (time.perf_counter() - started))
        assert count == SERIES * READINGS
    return max(rates)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, InfluxDB(Path(scratch)) as influxdb:
        one, many = rate(influxdb, 1), rate(influxdb, 200)
    print(f"One measurement: {one:,.0f} points/s. 200 as a whole database: {many:,.0f} ({many / one:.0%}).")
