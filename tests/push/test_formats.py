import json
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars import Series
from polars.exceptions import ComputeError

from oddflow.connectors.device_json.leaves import leaves
from oddflow.connectors.push import formats, rejected
from oddflow.records.times import SECOND
from tests.push.helpers import dropped, http_in, opened, post, rest, take, triples

T = 1_700_000_000


@pytest.fixture
def read(tmp_path):
    def read(*bodies, timezone="UTC", **settings):
        with opened(http_in(**settings), tmp_path, timezone=timezone) as source:
            for body in bodies:
                text = body if isinstance(body, str | bytes) else json.dumps(body)
                assert post(source.settings.port, text).status == 204
            return rest(source), dropped(source)

    return read


FLAT = {"sensor": "a", "time": T, "temp": 1.5}
FORMS = [
    FLAT,
    [FLAT],
    json.dumps(FLAT, indent=2).replace("\n", "\r\n"),
    json.dumps(FLAT).encode("utf-16"),
    json.dumps(FLAT).encode("utf-8-sig"),
    FLAT | {"time": T * 1000, "status": "ok", "unit": "C", "seen": "2023-11-14 22:13", "none": None},
    FLAT | {"time": str(T * 10**9), "temp": "1.5"},
    FLAT | {"time": "2023-11-14T23:13:20+01:00"},
    {"sensor": "a", "ts": T * 10**6, "field": "temp", "value": 1.5},
    {"measurement": "m", "tags": {"sensor": "a"}, "fields": {"temp": 1.5, "note": "x"}, "time": T},
    {"metrics": [{"name": "m", "tags": {"sensor": "a"}, "fields": {"temp": 1.5}, "timestamp": T}]},
    {"sensor": "a", "readings": [{"time": T, "temp": 1.5}]},
    f'm,sensor=a temp=1.5,note="x" {T * SECOND}\r\n',
]


def test_every_form_gives_the_same_reading(read):
    readings, lost = read(*FORMS)
    assert readings.select("time", "sensor", "field", "value").rows() == [
        (T * SECOND, "a", "temp", 1.5)
    ] * len(FORMS)
    assert not lost


def test_json_members_get_their_roles(read):
    body = {"device_id": 7, "line": 'Kö"ln/😀', "env": {"t": 2, "in": {"h": 3}}, "door": "ON", "ok": False}
    readings, _ = read(body)
    assert set(readings["sensor"]) == {'7/Kö"ln%2F😀'}
    assert readings["field", "value"].rows() == [("env.t", 2), ("env.in.h", 3), ("door", 1), ("ok", 0)]


def test_settings_name_the_sensor_fields_and_time(read):
    body = {"n": 5, "other": "x", "at": "2023-11-15 00:13:20", "a": 1, "b": 2}
    readings, _ = read(body, sensor="n", fields="b", time="at", timezone="Europe/Sofia")
    assert readings["time", "sensor", "field"].rows() == [(T * SECOND, "5", "b")]


def test_a_point_without_a_time_gets_its_arrival(read):
    before = time.time_ns()
    readings, _ = read("m,s=a v=1", {"s": "a", "v": 2})
    assert before < readings["time"][0] < readings["time"][1] < time.time_ns()


def test_bad_parts_are_set_aside_and_the_rest_goes_on(read, tmp_path):
    readings, lost = read(
        b"m,s=a v=1\nm,s=a v=\nm,s=K\xf6ln v=9\nm,s=a v=2",
        'm,s=a t="open',
        'closed",v=9\nm,s=a v=3',
        '{"s":"a","v":4}\n{"s":"a","v":\n{"s":"a","v":5}',
        [{"s": "a", "v": 6}, {"s": "a", "v": 9, "time": "01/02/2024 10:00"}, {"s": "a"}],
        {"s": "a", "v": 7, "w": "1,5"},
        "[" * 100_000,
        {"k" * 300: 1},
        '{"s":"\\ud800","v":9}',
        f"m,s=a v=9 {time.time_ns() + 3600 * SECOND}\nm,s=a v=9 -9000000000000000000",
    )
    assert triples(readings) == [("a", "v", value) for value in range(1, 8)]
    assert sum(lost.values()) == 13
    assert lost["invalid JSON"] == 2
    assert {"not UTF-8", "JSON nested too deeply", "time far in the future", "unreadable time"} < set(lost)
    kept = [json.loads(line) for line in (tmp_path / "set-aside.jsonl").read_text().splitlines()]
    assert len(kept) == 13
    assert "m,s=a v=" in [row["text"] for row in kept]


def test_what_is_set_aside_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(rejected, "LARGEST_FILE", 50_000)
    with opened(http_in(), tmp_path) as source:
        for _ in range(8):
            post(source.settings.port, "m v=\n" * 5000 + "m v=1")
            take(source, 1)
        assert dropped(source) == {"invalid field": 40_000}
    assert 20_000 < sum(path.stat().st_size for path in tmp_path.glob("*.jsonl")) <= 100_000


LINES = [
    "m,b=1,a=x v=1",
    "m,a=x,b=1,A=new v=1",
    "other,a=x,b=1 v=1",
    "m,b=x v=1",
    "m,a=x v=1",
    "m,a=x/1 v=1",
    "m v=1",
]
KEYS = ["x/1", "x/1/new", "x/1//other", "/x", "x", "x%2F1", "///m"]


def test_keys_are_distinct_and_outlast_new_tags_and_measurements(read):
    readings, _ = read("\n".join(LINES + LINES))
    assert readings["sensor"].to_list() == KEYS + KEYS
    assert readings["tag_names"][:3].to_list() == ["a/b", "a/b/A", "a/b/A/_measurement"]


def test_keys_do_not_depend_on_batches_or_restarts(tmp_path):
    state, keys = None, []
    for line in LINES:
        with opened(http_in(), tmp_path, state) as source:
            post(source.settings.port, line)
            keys += take(source, 1)["sensor"].to_list()
            state = source.snapshot()
    assert keys == KEYS


def test_measurement_and_sensor_choose(read):
    readings, lost = read(
        "n,b=1,a=x v=1\nskip,a=x v=2\nm,b=1,a=x,c=z v=3\nm,c=z v=4", measurement=["m", "n"], sensor=["b", "a"]
    )
    assert triples(readings) == [("1/x/n", "v", 1), ("1/x", "v", 3)]
    assert lost == {"none of the tags in `sensor`": 1}


def test_a_point_with_endless_tags_spoils_nothing(read):
    readings, lost = read("m," + ",".join(f"t{i}=x" for i in range(500)) + " v=1\nm,s=a v=2")
    assert triples(readings) == [("a", "v", 2)]
    assert sum(lost.values()) == 1


def test_overlong_tags_are_set_aside(read):
    readings, lost = read(f'm,s={"x" * 1001} v=1\nm,s={"x" * 5000} v=1\nm,s=a v=2,note="{"x" * 5000}"')
    assert triples(readings) == [("a", "v", 2)]
    assert lost == {"tags too long": 2}


def test_a_message_that_breaks_the_parser_is_set_aside(read, monkeypatch):
    def fragile(lines, precision, parse=formats.parse_lines):
        if lines["text"].str.contains("poison").any():
            raise ComputeError
        return parse(lines, precision)

    monkeypatch.setattr(formats, "parse_lines", fragile)
    readings, lost = read("m v=1", "m poison=2", "m v=3")
    assert (readings["value"].to_list(), lost) == ([1, 3], {"unreadable": 1})


def flattened(item, prefix=""):
    for key, value in item.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)


WORDS = st.text(st.sampled_from('a"\\/{}[],: \né😀'), max_size=3)
PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | WORDS
OBJECTS = st.dictionaries(
    WORDS, st.recursive(PLAIN, lambda inner: st.dictionaries(WORDS, inner), max_leaves=4)
)


@given(st.lists(st.tuples(OBJECTS, st.booleans()), min_size=1, max_size=4), st.booleans())
def test_leaves_agree_with_the_standard_library(documents, escaped):
    texts = [json.dumps(item, ensure_ascii=escaped)[: -1 if cut else None] for item, cut in documents]
    found = leaves(Series(texts))
    assert found.faults.is_not_null().to_list() == [cut for _, cut in documents]
    expected = [(i, *leaf) for i, (item, cut) in enumerate(documents) if not cut for leaf in flattened(item)]
    assert found.rows["document", "name", "text"].rows() == expected
