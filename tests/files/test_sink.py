import contextlib
import csv
import json
import resource
import signal
import subprocess
import sys

import polars as pl
import pytest

from oddflow.errors import InputError, RunError
from oddflow.node import harness
from oddflow.node.state import State
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import COLUMNS, Kind
from oddflow.specs.files import FileOut
from tests.influxdb.helpers import records

READERS = {"csv": pl.read_csv, "jsonl": pl.read_ndjson, "parquet": pl.read_parquet}
every_format = pytest.mark.parametrize("suffix", READERS)


def sink(path, kind=Kind.READING, state=None, **settings):
    node = harness.make(FileOut(path=path, **settings), inputs=frozenset({kind}))
    if state:
        node.restore(state)
    node.open()
    return node


def readings(values, sensor="s"):
    frame = pl.DataFrame({"value": values}, {"value": pl.Float64})
    return Batch(
        Kind.READING,
        "in",
        frame.with_columns(time=pl.lit(0, pl.Int64), sensor=pl.lit(sensor), field=pl.lit("v")),
    )


def values_in(path):
    return READERS[path.suffix[1:]](path)["value"].to_list()


@every_format
def test_a_file_that_began_before_incidents_had_a_severity_keeps_its_columns(tmp_path, suffix, monkeypatch):
    path, columns = tmp_path / f"incidents.{suffix}", COLUMNS[Kind.INCIDENT]
    batch = records(Kind.INCIDENT, id="a", state="open", severity="info")
    with monkeypatch.context() as earlier_release:
        earlier_release.setitem(COLUMNS, Kind.INCIDENT, columns[:-1])
        node = sink(path, Kind.INCIDENT)
        node.write(batch)
        state = node.snapshot()
        node.close()
    del state.memory["columns"]
    for _ in range(2):
        node = sink(path, Kind.INCIDENT, state)
        node.write(batch)
        state = node.snapshot()
        node.close()
    written = READERS[suffix](path)
    assert (tuple(written.columns), written.height) == (columns[:-1], 3)


def verdicts():
    rows = {
        "time": [1_700_000_000_000_000_000, 1_700_000_000_123_456_789],
        "sensor": ['a,"b"\nc', "Küche"],
        "value": [0.1 + 0.2, -1e-300],
        "score": [None, 2.5],
        "outlier": [False, True],
        "kind": pl.Series([None, "spike"], dtype=frames.MARKS),
        "hidden": [1, 2],
    }
    return Batch(
        Kind.VERDICT, "detect", pl.concat([frames.empty(Kind.VERDICT), pl.DataFrame(rows)], how="diagonal")
    )


@every_format
def test_writes_the_public_columns_exactly(tmp_path, suffix):
    path = tmp_path / "new" / "folder" / f"verdicts.{suffix}"
    node = sink(path, Kind.VERDICT)
    node.write(verdicts())
    node.close()
    written = READERS[suffix](path)
    assert tuple(written.columns) == COLUMNS[Kind.VERDICT]
    assert written.select("sensor", "value", "score", "outlier", "kind").rows() == [
        ('a,"b"\nc', 0.1 + 0.2, None, False, None),
        ("Küche", -1e-300, 2.5, True, "spike"),
    ]
    if suffix == "parquet":
        assert written["time"].dt.epoch("ns").equals(verdicts().frame["time"])
    else:
        assert written["time"].to_list() == ["2023-11-14T22:13:20Z", "2023-11-14T22:13:20.123456789Z"]
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_no_records_replace_an_old_file_with_a_header(tmp_path, suffix, kind):
    path = tmp_path / f"out.{suffix}"
    path.write_text("old")
    sink(path, kind).close()
    written = READERS[suffix](path)
    assert (tuple(written.columns), written.height) == (COLUMNS[kind], 0)


def test_only_outliers(tmp_path):
    node = harness.make(FileOut(path=tmp_path / "out.csv", only_outliers=True))
    assert node.trim(verdicts())["sensor"].to_list() == ["Küche"]
    assert node.trim(readings([1, 2])).height == 2


def test_text_never_becomes_a_formula(tmp_path):
    path = tmp_path / "out.csv"
    node = sink(path)
    for name in ["=cmd()", "+a", "-2+3", "@x", " =1", "\tx", "-5", "a=b"]:
        node.write(readings([-1.5], name))
    node.close()
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert [row["sensor"] for row in rows] == ["'=cmd()", "'+a", "'-2+3", "'@x", "' =1", "'\tx", "-5", "a=b"]
    assert {row["value"] for row in rows} == {"-1.5"}


@every_format
def test_finished_runs_continue_from_their_snapshot(tmp_path, suffix):
    path, state = tmp_path / f"out.{suffix}", None
    for run in range(3):
        node = sink(path, state=state)
        node.write(readings([run]))
        state = node.snapshot()
        node.write(readings([99]))
        node.snapshot()
        node.close()
    sink(path, state=state).close()
    assert values_in(path) == [0, 1, 2]


WRITER = """
import json, os, signal, sys
from pathlib import Path
from tests.files.test_sink import readings, sink

nodes = [sink(Path(path)) for path in sys.argv[1:]]
for node in nodes:
    node.write(readings([1, 2]))
    print(json.dumps(node.snapshot().memory), flush=True)
    node.write(readings([99] * 5))
    node.snapshot()
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_killed_writer_leaves_each_record_once(tmp_path, request):
    paths = [tmp_path / f"out.{suffix}" for suffix in READERS]
    killed = subprocess.run(
        [sys.executable, "-c", WRITER, *paths], capture_output=True, cwd=request.config.rootpath, text=True
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    for path, memory in zip(paths, killed.stdout.splitlines(), strict=True):
        torn = path.with_name("out.parquet.journal") if path.suffix == ".parquet" else path
        torn.write_bytes(torn.read_bytes()[:-7])
        node = sink(path, state=State(memory=json.loads(memory)))
        node.write(readings([3]))
        node.close()
        assert values_in(path) == [1, 2, 3]


@every_format
def test_a_changed_file_is_left_alone_and_a_removed_one_starts_anew(tmp_path, suffix):
    path = tmp_path / f"out.{suffix}"
    node = sink(path)
    node.write(readings([1]))
    state = node.snapshot()
    node.close()
    path.write_text("someone else's work" * 20)
    with pytest.raises(InputError, match="was changed since"):
        sink(path, state=state)
    assert path.read_text() == "someone else's work" * 20
    path.unlink()
    node = sink(path, state=state)
    node.write(readings([2]))
    node.close()
    assert values_in(path) == [2]


def test_a_rotated_file_is_followed_by_a_new_one(tmp_path):
    path = tmp_path / "out.csv"
    node = sink(path)
    node.write(readings([1]))
    moved = path.rename(tmp_path / "old.csv")
    node.flush()
    node.write(readings([2]))
    node.close()
    assert (values_in(moved), values_in(path)) == ([1], [2])


@every_format
def test_no_room_is_a_clear_error_and_loses_nothing(tmp_path, suffix):
    path = tmp_path / f"out.{suffix}"
    node = sink(path)
    node.write(readings([1]))
    state = node.snapshot()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(RunError, match=rf"cannot write .*out\.{suffix}: File too large"):
            node.write(readings([value / 7 for value in range(100_000)]))
        with contextlib.suppress(RunError):
            node.close()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    sink(path, state=state).close()
    assert values_in(path) == [1]


def test_a_file_in_place_of_the_folder(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(RunError, match="a file stands where its folder should be"):
        sink(tmp_path / "out" / "v.csv")
