"""Databases that have lived a while."""

import gzip

import numpy as np
import polars as pl
import pytest

from oddflow.errors import RunError
from oddflow.node import harness
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MINUTE, SECOND
from oddflow.specs.auto import AutoSettings
from tests.influxdb.helpers import T0, opened_sink, read, records
from tests.launch import write_flow
from tests.servers.newer_influxdb import NewerInfluxDB


@pytest.fixture
def run_case(data_dir, influxdb, bucket, command, tmp_path):
    def run(case, detector=(), **reader):
        if case:
            text = gzip.decompress((data_dir.parent / f"cases/databases/{case}.lp.gz").read_bytes()).decode()
            influxdb.write(bucket, [f"{line}000000000" for line in text.splitlines()])
        place, span = {"url": influxdb.url, "bucket": bucket}, {"start": "2025-03-01", "stop": "2025-03-24"}
        nodes = {
            "readings": {
                "type": "influxdb.in",
                **place,
                "measurement": "m",
                **span,
                **reader,
                "wires": ["detect"],
            },
            "detect": {"type": "detect.auto", **dict(detector), "wires": ["incidents", "results"]},
            "incidents": {"type": "incidents", "wires": ["results"]},
            "results": {"type": "influxdb.out", **place},
        }
        result = command("run", write_flow(tmp_path, nodes), "--local")
        assert result.code == 0, result.err
        result.verdicts = pl.DataFrame(
            influxdb.query(bucket, "SELECT * FROM oddflow_verdicts"), infer_schema_length=None
        )
        result.opened = influxdb.query(bucket, "SELECT * FROM oddflow_incidents WHERE state = 'open'")
        return result

    return run


def test_a_field_that_changed_its_type_is_read_whole(run_case):
    assert run_case("type-changes").verdicts.height == 1008


def test_text_is_named_when_left_out_and_read_when_asked_for(run_case):
    assert "left out: relay, t" in run_case("text-values").err
    verdicts = run_case(None, fields=["t", "relay"]).verdicts
    assert verdicts.filter(field="t").height == 1008
    assert set(verdicts.filter(field="relay")["value"]) == {0, 1}


def test_one_field_that_dies_is_one_gap(run_case):
    assert [(row["kind"], row["field"]) for row in run_case("one-field-dies").opened] == [("gap", "rh")]


def test_a_tag_that_changes_is_named_with_its_remedy(run_case):
    warning = run_case("changing-tag").err
    assert "The tag 'month'" in warning and "`sensor: [id]`" in warning


def test_a_second_run_mixes_no_verdicts_and_says_how_to_clear_the_first(run_case, influxdb, bucket):
    assert run_case("second-run").verdicts["outlier"].any()
    second = run_case(None, {"sensitivity": 0.1})
    assert set(second.verdicts.filter(~pl.col("outlier"))["kind"]) == {""}
    influxdb.query(bucket, second.err.partition("run: ")[2].splitlines()[0])
    assert influxdb.query(bucket, "SELECT * FROM oddflow_incidents") == []


@pytest.fixture
def policy(influxdb, bucket):
    influxdb.query(bucket, f'CREATE RETENTION POLICY "year" ON "{bucket}" DURATION INF REPLICATION 1')
    sink = opened_sink(influxdb, f"{bucket}/year")
    sink._client.write(f"m,id=a v=1 {T0}\nm,id=b v=2 {T0}".encode())
    return f"{bucket}/year"


def test_the_error_names_the_policy_that_holds_the_measurement(influxdb, bucket, policy):
    with pytest.raises(RunError, match=f"set `bucket: {policy}`"):
        read(influxdb, bucket)


def test_sensors_stay_apart_in_a_version_2_bucket_with_a_slash(influxdb, policy):
    with NewerInfluxDB(influxdb, 2) as server:
        assert sorted(read(server, policy)["sensor"]) == ["a", "b"]


def test_version_3_needs_no_admin_token_and_a_full_server_is_no_outage(influxdb, bucket):
    influxdb.write(bucket, f"m v=1 {T0}")
    with NewerInfluxDB(influxdb, 3) as server:
        server.enterprise = server.full = True
        assert read(server, bucket).height == 1
        with pytest.raises(RunError, match="limit of 5 databases"):
            opened_sink(server, bucket).write(records(Kind.VERDICT))


def test_fields_written_a_second_apart_are_joined():
    rng = np.random.default_rng(2)
    values = rng.normal(size=(1500, 1)) * [1, 2, -3] + rng.normal(0, 0.1, (1500, 3)) + 50
    values[1000, 1] += 1.5
    together = harness.series(values)
    apart = together.with_columns(pl.col("time") + pl.int_range(pl.len()) % 3 * SECOND)
    for readings in (together, apart):
        flagged = harness.run(AutoSettings(joint=True), readings).filter("outlier")
        assert flagged.select("field", (pl.col("time") - 20_000 * DAY) // MINUTE).rows() == [("f1", 1000)]
