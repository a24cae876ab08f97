import math
import threading
import time

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from oddflow.connectors.influxdb import limits
from oddflow.errors import RunError
from oddflow.node.base import Clock, Health
from oddflow.records.frames import Batch
from oddflow.records.keys import join_text
from oddflow.records.kinds import Kind
from oddflow.records.times import MILLISECOND
from tests.influxdb.helpers import T0, opened_sink, read, records
from tests.needs import free_port, missing, wait_until
from tests.servers.influxdb import VictoriaMetrics
from tests.servers.newer_influxdb import TOKEN
from tests.servers.stand_in import Reply

NAMES = [
    "a b",
    "a,b=c",
    'say "hi"',
    "it's",
    r"C:\dir\n",
    r"a\,b",
    r"two\\x",
    "a/b",
    "%2F",
    "София 温度",
    "#1",
    " x ",
]


def stored(server, bucket, measurement="verdicts"):
    rows = server.query(bucket, f"SELECT * FROM oddflow_{measurement}")
    return [{name: value for name, value in row.items() if value is not None} for row in rows]


def verdicts(count, **columns):
    return records(Kind.VERDICT, time=range(T0, T0 + count), **columns)


def test_a_verdict_keeps_its_columns_and_tags(influxdb, bucket):
    numbers = {"value": 0.1 + 0.2, "expected": 1e-300, "lower": -1e21, "upper": 2.0, "score": 1.5}
    batch = records(Kind.VERDICT, sensor="x/7", tag_names="site/id", outlier=True, kind="spike", **numbers)
    opened_sink(influxdb, bucket).write(batch)
    tags = {"flow": "plant", "node": "detect", "sensor": "x/7", "site": "x", "id": "7", "field": "f"}
    assert stored(influxdb, bucket) == [{"time": T0, "outlier": True, "kind": "spike"} | tags | numbers]


def test_values_that_influxdb_cannot_hold_are_left_out(influxdb, bucket):
    sink = opened_sink(influxdb, bucket)
    sink.write(verdicts(3, value=[math.nan, -math.inf, None], kind="invalid"))
    sink.write(records(Kind.CHANGE, time=[T0, T0 + 1], distance=[math.inf, math.nan]))
    assert [("value" in row, row["kind"]) for row in stored(influxdb, bucket)] == [(False, "invalid")] * 3
    assert len(stored(influxdb, bucket, "changes")) == 2


def round_trip(server, store, names):
    bucket = store.database()
    keys = [join_text([name, "z"]) for name in names]
    batch = verdicts(len(names), sensor=keys, field=names, tag_names=join_text([names[0], "zone"]))
    opened_sink(server, bucket).write(batch)
    found = read(store, bucket, measurement="oddflow_verdicts", sensor=[names[0], "zone"], fields="value")
    assert found["sensor"].to_list() == keys
    assert [(row["sensor"], row["field"]) for row in stored(store, bucket)] == list(
        zip(keys, names, strict=True)
    )


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.text("ab ,=\"'\\/%\tЯ", min_size=1, max_size=6).map(lambda s: s + "."), min_size=1, max_size=60
    )
)
@example(NAMES)
@example(["k", 'a\\ b="c', "next"])
def test_names_survive_the_round_trip(influxdb, names):
    round_trip(influxdb, influxdb, ["k e,y=", *names])


def test_names_survive_on_newer_versions(influxdb, newer):
    round_trip(newer, influxdb, NAMES)


def test_what_line_protocol_cannot_carry_is_encoded(influxdb, bucket):
    opened_sink(influxdb, bucket).write(verdicts(2, sensor=["end\\", "a\nevil v=1"]))
    assert [row["sensor"] for row in stored(influxdb, bucket)] == ["end%5C", "a%0Aevil v=1"]


def test_own_tags_that_collide_with_ours_are_renamed(influxdb, bucket):
    names = ["node", "tag_node", "sensor", "value", "time", "state"]
    sink = opened_sink(influxdb, bucket)
    sink.write(records(Kind.VERDICT, sensor="1/2/3/4/5/6", tag_names="/".join(names)))
    sink.write(records(Kind.VERDICT, time=T0 + 1, sensor="a%2Fb"))
    first, second = stored(influxdb, bucket)
    renamed = ["tag_node", "tag_tag_node", "tag_sensor", "tag_value", "tag_time", "state"]
    assert [first[name] for name in renamed] == list("123456")
    assert (first["node"], first["value"], second["sensor"]) == ("detect", 1, "a/b")


DISTINCT = {
    "verdicts": records(
        Kind.VERDICT, value=[1.0, 1.0, 2.0, 3.0, 4.0], kind=[None, "duplicate", "duplicate", "late", "late"]
    ),
    "predictions": records(
        Kind.PREDICTION, target_time=[T0 + 1, T0 + 2, T0 + 3], probability=0.5, warning=False
    ),
    "incidents": records(Kind.INCIDENT, id=["a", "a", "b", "c"], state=["open", "closed", "open", "open"]),
}


def test_an_escalation_neither_overwrites_its_opening_nor_counts_as_one(influxdb, bucket):
    grades = {"severity": ["info", "critical"], "escalation": [False, True]}
    opened_sink(influxdb, bucket).write(records(Kind.INCIDENT, id="a", state="open", **grades))
    found = {(row["id"], row["severity"], row["open_delta"]) for row in stored(influxdb, bucket, "incidents")}
    assert found == {("a", "info", 1), ("a", "critical", 0)}


@pytest.mark.parametrize("measurement", DISTINCT)
def test_records_of_one_time_stay_apart_and_replays_change_nothing(influxdb, bucket, measurement):
    batch = DISTINCT[measurement]
    opened_sink(influxdb, bucket).write(batch)
    once = stored(influxdb, bucket, measurement)
    assert len(once) == batch.frame.height
    assert all(T0 <= row["time"] < T0 + MILLISECOND for row in once)
    opened_sink(influxdb, bucket).write(Batch(batch.kind, batch.origin, batch.frame.reverse()))
    assert stored(influxdb, bucket, measurement) == once


def test_a_duplicate_leaves_the_scored_verdict_alone(influxdb, bucket):
    sink = opened_sink(influxdb, bucket)
    sink.write(records(Kind.VERDICT, value=5.0, score=2.0, outlier=True))
    sink.write(records(Kind.VERDICT, value=0.0, kind="duplicate"))
    rows = {row.get("unscored"): row for row in stored(influxdb, bucket)}
    assert (rows[None]["value"], rows[None]["outlier"], rows["duplicate"]["reading_time"]) == (5, True, T0)


def test_incidents_of_one_time_stay_apart_across_batches_and_restarts(influxdb, bucket):
    sink, batch = opened_sink(influxdb, bucket), DISTINCT["incidents"]
    for row in batch.frame.iter_slices(1):
        state, sink = sink.snapshot(), opened_sink(influxdb, bucket)
        sink.restore(state)
        sink.write(Batch(batch.kind, batch.origin, row))
    assert sorted(row["id"] for row in stored(influxdb, bucket, "incidents")) == ["a", "a", "b", "c"]
    sink.advance(Clock(T0))
    assert all(frame.is_empty() for frame in sink.snapshot().frames.values())


def test_incident_text_is_kept(influxdb, bucket):
    text = 'a "b", c=d \\ София\\'
    opened_sink(influxdb, bucket).write(
        records(Kind.INCIDENT, id="a", state="open", field=None, text=text, start=T0)
    )
    (row,) = stored(influxdb, bucket, "incidents")
    assert (row["text"], row["start"], row["open_delta"]) == (text, T0, 1)


def test_only_outliers(influxdb, bucket):
    sink = opened_sink(influxdb, bucket, only_outliers=True)
    assert sink.trim(verdicts(3, outlier=[False, True, False]))["time"].to_list() == [T0 + 1]
    assert sink.trim(records(Kind.PREDICTION, warning=[True, False])).height == 1
    assert sink.trim(DISTINCT["incidents"]).height == 4


def test_health(influxdb, bucket):
    sink = opened_sink(influxdb, bucket)
    sink.report(Health(T0, 10, 0, None, 3, 1, 0, 0, 2))
    sink.report(Health(T0 + 1, 20, 2.5, 0.5, 3, 1, 0, 0, 2))
    first, second = stored(influxdb, bucket, "health")
    assert (first["flow"], first["dropped"], "lag_seconds" in first) == ("plant", 2, False)
    assert (second["readings_per_second"], second["lag_seconds"]) == (2.5, 0.5)


def test_a_body_too_large_is_halved(strict_influxdb):
    bucket = strict_influxdb.database()
    sink = opened_sink(strict_influxdb, bucket)
    sink.write(verdicts(1000))
    assert strict_influxdb.query(bucket, "SELECT count(value) FROM oddflow_verdicts")[0]["count"] == 1000
    assert sink.counts == {"points written": 1000}


def test_partial_writes_are_counted_and_reported_once(strict_influxdb, caplog):
    bucket = strict_influxdb.database()
    sink = opened_sink(strict_influxdb, bucket)
    for first in (0, 50, 60):
        sink.write(verdicts(50, sensor=[f"s{i}" for i in range(first, first + 50)]))
    assert sink.counts == {"points written": 50, "dropped: refused by InfluxDB": 100}
    assert caplog.text.count("max-values-per-tag") == 1


def test_a_warning_comes_before_the_series_limits(influxdb, bucket, caplog, monkeypatch):
    monkeypatch.setattr(limits, "VALUES_PER_TAG", 10)
    monkeypatch.setattr(limits, "SERIES_PER_DATABASE", 30)
    sink = opened_sink(influxdb, bucket)
    for sensors, field, warnings in [
        (7, "a", 0),
        (7, "a", 0),
        (8, "a", 1),
        (8, "b", 1),
        (8, "c", 2),
        (9, "d", 2),
    ]:
        sink.write(verdicts(sensors, sensor=[f"s{i}" for i in range(sensors)], field=field))
        assert caplog.text.count("only_outliers") == warnings


def test_an_outage_is_waited_out(influxdb, bucket):
    sink = opened_sink(influxdb, bucket)
    influxdb.stop()
    sink.report(Health(T0, 0, 0.0, None, 0, 0, 0, 0, 0))
    starter = threading.Timer(0.2, influxdb.start)
    starter.start()
    sink.write(verdicts(3))
    starter.join()
    assert len(stored(influxdb, bucket)) == 3


def test_open_fails_clearly(influxdb, strict_influxdb, bucket):
    with pytest.raises(RunError, match="has no bucket 'absent'"):
        opened_sink(influxdb, "absent")
    with pytest.raises(RunError, match="Connection refused"):
        opened_sink(influxdb, bucket, url=f"http://127.0.0.1:{free_port()}")
    with pytest.raises(RunError, match="refused the user"):
        opened_sink(strict_influxdb, strict_influxdb.database(), password="wrong")
    with pytest.raises(RunError, match="the address of an InfluxDB"):
        opened_sink(influxdb, bucket, url=f"{influxdb.url}/grafana")


def test_open_fails_clearly_on_newer_versions(bucket, newer):
    with pytest.raises(RunError, match="refused the token"):
        opened_sink(newer, bucket, token="wrong")
    newer.fail_next(*[Reply(403, {"message": f"token {TOKEN} is revoked"})] * 2)
    with pytest.raises(RunError, match=r"token \*\*\* is revoked"):
        opened_sink(newer, bucket)
    if newer.major == 2:
        with pytest.raises(RunError, match="has no bucket"):
            opened_sink(newer, "absent")
        with pytest.raises(RunError, match='organization name "other" not found'):
            opened_sink(newer, bucket, org="other")
        opened_sink(newer, bucket, org="").write(verdicts(1))
        assert newer.requests[-1].path == "/write"


def test_retries_follow_the_status_and_retry_after(influxdb, bucket, newer):
    sink = opened_sink(newer, bucket)
    newer.fail_next(Reply(429, headers={"Retry-After": "0.3"}), Reply(503), None)
    newer.faults.append(newer.lose_reply)
    if newer.major == 3:
        newer.fail_next(*[Reply(400, {"error": "the node is stopped"})] * 3)
    began = time.monotonic()
    sink.write(verdicts(2))
    assert time.monotonic() - began >= 0.3
    assert len(stored(influxdb, bucket)) == 2 and sink.counts == {"points written": 2}
    assert newer.requests[-1].path == "/api/v2/write"


def test_a_bad_line_does_not_take_the_others_with_it(influxdb, bucket, newer):
    sink = opened_sink(newer, bucket)
    sink.write(verdicts(20, sensor=["s"] * 13 + ["malformed"] + ["s"] * 6))
    assert len(stored(influxdb, bucket)) == 19
    assert sink.counts == {"points written": 19, "dropped: refused by InfluxDB": 1}
    with pytest.raises(RunError, match="answered 400: unable to parse"):
        sink.write(verdicts(500, sensor="malformed"))


def test_a_type_conflict_is_counted(influxdb, bucket, newer):
    influxdb.write(bucket, f'oddflow_verdicts score="text" {T0}')
    sink = opened_sink(newer, bucket)
    sink.write(verdicts(3, score=[None, 1.0, None]))
    assert sink.counts == {"points written": 2, "dropped: refused by InfluxDB": 1}


def test_the_v2_endpoint_of_another_server(tmp_path):
    if VictoriaMetrics.absence():
        missing(VictoriaMetrics.absence())
    names = [name for name in NAMES if "\\" not in name and "/" not in name and "%" not in name]
    times = [T0 + i * MILLISECOND for i in range(len(names))]
    with VictoriaMetrics(tmp_path) as server:
        opened_sink(server, "results").write(records(Kind.VERDICT, time=times, sensor=names, value=2.5))
        found = wait_until(lambda: server.export("oddflow_verdicts_value"))
    found = [(series["timestamps"], series["metric"]["sensor"], series["values"]) for series in found]
    assert sorted(found) == [
        ([at // MILLISECOND], name, [2.5]) for at, name in zip(times, names, strict=True)
    ]
