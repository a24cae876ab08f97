"""The main job, on real sensors: from InfluxDB through Ray and back."""

import time

import polars as pl
from polars.testing import assert_frame_equal

from tests.launch import Oddflow, oddflow, write_flow
from tests.runtime.helpers import written

FIELDS = ("pressure", "temperature", "humidity")
SENSORS = ("2040", "2216", "2292")
ODD_NAME = 'hall 1,"б"=\\x'


def load(server, files):
    bucket = server.database()
    table = pl.concat(pl.read_csv(file, infer_schema=False) for file in files)
    fields = pl.concat_str([pl.format(f"{name}={{}}", name) for name in FIELDS], separator=",")
    nanoseconds = pl.col("timestamp").str.to_datetime(time_unit="ns").cast(pl.Int64)
    lines = table.select(pl.format("air,sensor_id={} {} {}", "sensor_id", fields, nanoseconds))
    for part in lines.iter_slices(50_000):  # the server refuses a body of over 25 MB
        server.write(bucket, part[:, 0])
    return bucket, table.height


def test_influxdb_to_influxdb_on_ray_equals_local_and_scan(tmp_path, data_dir, influxdb):
    files = [data_dir / f"sofia/{sensor}.csv" for sensor in SENSORS]
    (bucket, rows), results = load(influxdb, files), influxdb.database()
    source = {"type": "influxdb.in", "url": influxdb.url, "bucket": bucket, "measurement": "air"}
    nodes = {
        "readings": source | {"start": "2017-01-01", "wires": ["detect"]},
        "detect": {"type": "detect.auto", "wires": ["results", "file"]},
        "results": {"type": "influxdb.out", "url": influxdb.url, "bucket": results},
        "file": {"type": "file.out", "path": "verdicts.csv"},
    }

    def stored(where):
        return influxdb.query(results, f"SELECT * FROM oddflow_verdicts WHERE {where}")

    with Oddflow("run", write_flow(tmp_path / "ray", nodes, runtime={"shards": 3})) as process:
        process.until_read(3 * rows)
        process.until(lambda: (process.status().get("lag_seconds") or 1e9) < 60, "the flow to follow")
        now = time.time_ns()
        odd_tag = ODD_NAME.replace(" ", r"\ ").replace(",", r"\,").replace("=", r"\=")
        influxdb.write(bucket, [f"air,sensor_id={tag} temperature=21.5 {now}" for tag in ("2216", odd_tag)])
        process.until(lambda: len(stored(f"time = {now}")) == 2, "the new points' verdicts")
        process.interrupt()
        assert process.wait() == 0, process.err
    scores = {row["sensor_id"]: row["score"] for row in stored(f"time = {now}")}
    assert scores.keys() == {"2216", ODD_NAME}
    assert scores["2216"] is not None
    (counted,) = influxdb.query(
        results, "SELECT count(value) FROM oddflow_verdicts WHERE time < '2018-01-01'"
    )
    assert counted["count"] == 3 * rows
    assert stored("sensor_id = '2040' AND value = -145.12 LIMIT 1")[0]["outlier"]

    nodes["readings"]["stop"] = "2018-01-01"
    nodes["detect"]["wires"].remove("results")
    del nodes["results"]
    assert oddflow("run", write_flow(tmp_path / "local", nodes), "--local").code == 0
    assert oddflow("scan", *files, "--out", tmp_path / "scan.csv").code == 0
    expected = written(tmp_path / "scan.csv")
    assert_frame_equal(written(tmp_path / "local/verdicts.csv"), expected)
    assert_frame_equal(written(tmp_path / "ray/verdicts.csv").filter(pl.col("time") < "2018"), expected)
