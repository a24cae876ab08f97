import copy
import threading
import time

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from oddflow.errors import InputError, RunError
from oddflow.node import harness
from oddflow.records.times import DAY, HOUR, MINUTE, SECOND
from oddflow.specs.influxdb import InfluxIn
from tests.influxdb.helpers import HISTORY, T0, read, source
from tests.needs import free_port
from tests.servers.stand_in import Reply


def fleet(sensors, times):
    return [f"m,id=s{i} v={i + n / 8} {at}" for n, at in enumerate(times) for i in range(sensors)]


def follow(node, count, seconds=60):
    """Read until there are this many readings."""
    chunks, deadline = [node.read().readings], time.monotonic() + seconds
    while sum(map(len, chunks)) < count:
        assert time.monotonic() < deadline
        chunks.append(node.read().readings)
    return pl.concat(chunks)


def following(server, bucket, state=None, **settings):
    node = source(server, bucket, **{"start": "-1h", "stop": None} | settings)
    if state:
        node.restore(state)
    node.open()
    return node


def test_values_are_exact_and_text_is_left_out(influxdb, bucket):
    values = np.random.default_rng(1).integers(0, 2**63, 300).view(np.float64)
    values = [*values[np.isfinite(values)].tolist(), 1e20, -1e20, 5e-324, 0.1, 3.0, 1.7976931348623157e308]
    influxdb.write(bucket, [f"m,id=a v={value!r} {T0 + i}" for i, value in enumerate(values)])
    influxdb.write(bucket, [f'm,id=a n=-7i,on=true,note="x" {T0}', f"m,id=a on=false {T0 + 1}"])
    found = read(influxdb, bucket)
    assert found.filter(field="v")["value"].to_list() == values
    assert found.filter(field="v")["time"].to_list() == [T0 + i for i in range(len(values))]
    assert found.filter(pl.col("field") != "v").select("field", "value").rows() == [
        ("n", -7),
        ("on", 1),
        ("on", 0),
    ]


def test_a_field_may_change_type_between_weeks(influxdb, bucket):
    for week, value in enumerate(["1i", "2.5", '"broken"', "true"]):
        influxdb.write(bucket, f"m,id=a v={value} {T0 + 7 * DAY * week}")
    assert read(influxdb, bucket, stop="2025-01-01")["value"].to_list() == [1, 2.5, 1]


def test_chosen_tags_and_fields(influxdb, bucket):
    influxdb.write(bucket, [f"m,site=x/y,id=1,fw=2 a=1,b=2 {T0}", f"m,id=2 a=3 {T0 + 1}"])
    found = read(influxdb, bucket, sensor=["site", "id"], fields="a")
    assert found.select("sensor", "tag_names", "field").rows() == [
        ("x%2Fy/1", "site/id", "a"),
        ("/2", "site/id", "a"),
    ]


def test_points_without_tags_are_named_after_the_measurement(influxdb, bucket):
    influxdb.write(bucket, f"m v=1 {T0}")
    assert read(influxdb, bucket)["sensor"].to_list() == ["m"]


def test_names_stay_names_in_queries(influxdb, bucket):
    influxdb.write(bucket, f"""a"\\ b';DROP,t"a\\g=x,v=y v=1,°C\\ "x=2 {T0}""")
    found = read(influxdb, bucket, measurement="""a" b';DROP""")
    assert found.select("sensor", "tag_names", "field").rows() == [
        ("x/y", 't"a\\g/v', f) for f in ("v", '°C "x')
    ]


def test_hundreds_of_fields(influxdb, bucket):
    influxdb.write(bucket, f"m {','.join(f'field_{i}={i}' for i in range(400))} {T0}")
    assert sorted(read(influxdb, bucket)["value"]) == list(range(400))


def test_slices_are_near_the_batch_size_and_watermarks_hold(influxdb, bucket):
    sparse = [T0 + i * HOUR for i in range(100)]
    influxdb.write(bucket, fleet(1, sparse) + fleet(10, [sparse[-1] + HOUR + i * SECOND for i in range(600)]))
    node = source(influxdb, bucket, batch_size=200, stop="2024-11-01")
    node.open()
    chunks = [node.read()]
    while not chunks[-1].clock.final:
        chunks.append(node.read())
        assert (chunks[-1].readings["time"] > chunks[-2].clock.watermark).all()
        assert (chunks[-1].readings["time"] <= chunks[-1].clock.watermark).all()
    sizes = [chunk.readings.height for chunk in chunks if chunk.readings.height]
    assert sum(sizes) == 6100
    assert max(sizes) <= 600 and len(sizes) < 55
    assert pl.concat(chunk.readings for chunk in chunks).equals(read(influxdb, bucket, stop="2024-11-01"))


def test_empty_years_take_few_queries(influxdb, bucket):
    influxdb.write(bucket, fleet(2, [-DAY, T0 - 3000 * DAY, T0]))
    chunks = list(harness.drain(source(influxdb, bucket, start="1900-01-01")))
    assert sum(map(len, chunks)) == 6 and len(chunks) < 50


def test_start_is_included_and_stop_is_not(influxdb, bucket):
    influxdb.write(bucket, fleet(1, [T0 - 1, T0, T0 + DAY - 1, T0 + DAY]))
    assert read(influxdb, bucket)["time"].to_list() == [T0, T0 + DAY - 1]


def test_another_instance_fetches_and_a_restart_continues(influxdb, bucket):
    influxdb.write(bucket, fleet(5, range(T0, T0 + HOUR, MINUTE)))
    planner = source(influxdb, bucket, batch_size=40)
    fetcher = harness.make(planner.settings, index=1)
    planner.open()
    fetcher.open()
    first = [fetcher.fetch(copy.deepcopy(planner.plan()[0])) for _ in range(4)]
    restarted = source(influxdb, bucket)
    restarted.restore(planner.snapshot())
    assert 0 < sum(map(len, first)) < 300
    assert pl.concat([*first, *harness.drain(restarted)]).equals(read(influxdb, bucket))


def test_a_new_point_is_given_before_it_has_settled_and_only_once(influxdb, bucket):
    now = time.time_ns()
    influxdb.write(bucket, fleet(2, [now - 10 * MINUTE, now - SECOND]))
    node = following(influxdb, bucket, lateness="10m")
    assert follow(node, 4).height == 4
    # As Telegraf does, which flushes some seconds after it has measured.
    influxdb.write(bucket, f"m,id=slow v=9 {now - 10 * SECOND}")
    assert follow(node, 1)["sensor"].to_list() == ["slow"]
    assert node.read().clock.watermark < now - 10 * SECOND

    influxdb.write(bucket, f"m,id=s0 v=5 {time.time_ns()}")
    assert follow(following(influxdb, bucket, node.snapshot(), lateness="10m"), 1)["value"].to_list() == [5]
    # With less lateness the restarted source is far behind, and goes back to slices.
    assert follow(following(influxdb, bucket, node.snapshot(), lateness="0s"), 1)["value"].to_list() == [5]


@pytest.mark.parametrize("seen_by_the_source", [True, False])
def test_what_writers_kept_during_an_outage_is_waited_for(influxdb, bucket, seen_by_the_source, monkeypatch):
    influxdb.write(bucket, f"m v=1 {time.time_ns() - SECOND}")
    node = following(influxdb, bucket, start="-20s", lateness="1s")
    follow(node, 1)
    kept = f"m v=2 {time.time_ns()}"
    if seen_by_the_source:
        influxdb.stop()
    else:
        monkeypatch.setattr("oddflow.connectors.influxdb.source._SECONDS_STALLED", 0.5)
    back_at = time.monotonic() + 1.2
    while time.monotonic() < back_at:
        node.read() if seen_by_the_source else time.sleep(0.1)
    influxdb.start()
    node.read()
    node.read()
    influxdb.write(bucket, kept)
    assert follow(node, 1, seconds=20)["value"].to_list() == [2]


def test_measurement_tags_and_fields_may_come_later(influxdb, bucket, caplog):
    node = following(influxdb, bucket)
    assert "'m' is not in the bucket" in caplog.text
    now = time.time_ns() - 2 * SECOND
    influxdb.write(bucket, f"m,id=a v=1 {now}")
    before = follow(node, 1)
    influxdb.write(bucket, [f"m,id=a v=2,w=3 {now + 1}", f"m,area=north,id=a v=4 {now + 2}"])
    after = follow(node, 3)
    assert after["key"][0] == before["key"][0]
    expected = [("a", "id", "v"), ("a", "id", "w"), ("a/north", "id/area", "v")]
    assert after.select("sensor", "tag_names", "field").rows() == expected


def test_a_stop_in_the_future_ends_the_run(influxdb, bucket):
    influxdb.write(bucket, f"m v=1 {time.time_ns()}")
    assert read(influxdb, bucket, start="-1h", stop="+300ms", lateness="100ms").height == 1


def test_an_outage_is_waited_out_and_logged_once(influxdb, bucket, caplog):
    influxdb.write(bucket, fleet(3, [T0]))
    node = source(influxdb, bucket)
    node.open()
    while (plan := node.plan()[0]) is None:
        pass
    influxdb.stop()
    position = node.memory["position"]
    assert [node.plan()[0] for _ in range(6)] == [None] * 6 and node.memory["position"] == position
    starter = threading.Thread(target=influxdb.start)
    starter.start()
    assert node.fetch(plan).height == 3
    starter.join()
    assert ["Cannot reach" in message for message in caplog.messages] == [True, False]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"measurement": "boilr"}, "'boilr' is not in the bucket .* Did you mean 'boiler'"),
        ({"sensor": "device"}, "has no tag 'device'. There are: id"),
        ({"fields": "temp"}, "has no field 'temp'. Did you mean 'tmp'"),
        ({"fields": "note"}, "holds text"),
    ],
)
def test_wrong_names(influxdb, bucket, settings, message):
    influxdb.write(bucket, f'boiler,id=a tmp=1,note="x" {T0}')
    with pytest.raises(RunError, match=message):
        source(influxdb, bucket, **{"measurement": "boiler"} | settings).open()


def test_unknown_bucket_and_unreachable_server(influxdb, bucket):
    for name in ("absent", f"{bucket}/absent"):
        with pytest.raises(RunError, match=f"has no bucket '{name}'"):
            source(influxdb, name).open()
    with pytest.raises(
        RunError, match=r"Cannot reach InfluxDB at http://127.0.0.1:\d+: Connection refused.$"
    ):
        source(influxdb, bucket, url=f"http://127.0.0.1:{free_port()}").open()
    with pytest.raises(InputError, match="later than `start`"):
        source(influxdb, bucket, start="now").open()


def test_logins_and_the_row_limit(strict_influxdb):
    server, bucket = strict_influxdb, strict_influxdb.database()
    server.write(bucket, fleet(30, [T0, T0 + 1]))
    assert read(server, bucket).height == 60
    assert read(server, bucket, username="", password="", token=f"admin:{server.password}\n").height == 60
    with pytest.raises(RunError, match="refused the user 'admin'") as refusal:
        read(server, bucket, password="hunter2")
    assert "hunter2" not in str(refusal.value)
    with pytest.raises(RunError, match="needs `token`, or `username`"):
        read(server, bucket, username="", password="")


def test_newer_versions(influxdb, bucket, newer):
    influxdb.write(bucket, fleet(3, range(T0, T0 + 40 * DAY, 4 * DAY)))
    span = {"start": "2024-08-01", "stop": "2024-12-01"}
    assert read(newer, bucket, **span).equals(read(influxdb, bucket, **span))
    with pytest.raises(RunError, match="refused the token"):
        read(newer, bucket, token="wrong")


ROW = b'{"results":[{"series":[{"columns":["time","id","v"],"values":[[1,"x",2]],"partial":true}]}]}\n'


@pytest.mark.parametrize(
    "reply",
    [
        Reply(200, ROW),
        Reply(200, ROW + ROW[:40]),
        Reply(200, ROW, {"Content-Length": 5000}),
        Reply(200, ROW + b'{"results":[{"error":"query interrupted"}]}'),
        Reply(200, ROW + b'{"results":[{"error":"max-select-point limit exceeed: (11/10)"}]}'),
        Reply(502, b"<html>Bad Gateway</html>"),
        None,
    ],
)
def test_an_incomplete_reply_is_never_taken_for_the_slice(influxdb, bucket, newer, reply):
    influxdb.write(bucket, fleet(3, [T0]))
    node = source(newer, bucket)
    node.open()
    while (plan := node.plan()[0]) is None:
        pass
    newer.fail_next(reply)
    assert sorted(node.fetch(plan)["sensor"]) == ["s0", "s1", "s2"]


def test_an_error_inside_http_200_stops_the_run(influxdb, bucket, newer):
    influxdb.write(bucket, fleet(1, [T0]))
    node = source(newer, bucket)
    node.open()
    newer.fail_next(Reply(200, {"results": [{"error": "unsupported type"}]}))
    with pytest.raises(RunError, match="answered: unsupported type"):
        node.read()


@pytest.mark.parametrize(
    "settings",
    [
        {"stop": "2024-10-04"},
        {"start": "-1d", "stop": "-2d"},
        {"fields": []},
        {"token": "a\nb"},
        {"password": "x"},
    ],
)
def test_bad_settings(settings):
    with pytest.raises(ValidationError):
        InfluxIn(bucket="b", measurement="m", **HISTORY | settings)
