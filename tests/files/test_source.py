"""Merging, batches and resuming."""

import json

import numpy as np
import polars as pl
import pytest

from oddflow.connectors.files import ordering, text
from oddflow.errors import InputError, RunError
from oddflow.node import harness
from oddflow.node.state import State
from oddflow.specs.files import FileIn
from tests.files.reading import read, saved


def rows(*seconds, header=True):
    return "time,v\n" * header + "".join(f"{1_700_000_000 + second},{second}\n" for second in seconds)


def run(path, memory=None, reads=None, batch_size=2):
    """The values of a run that perhaps stops early, its stored state, and its counts."""
    source = harness.make(FileIn(path=path), batch_size=batch_size)
    if memory:
        source.restore(State(memory=json.loads(memory)))
    source.open()
    values = []
    for _ in range(100 if reads is None else reads):
        chunk = source.read()
        values += chunk.readings["value"].to_list()
        if chunk.clock.final:
            break
    source.close()
    return values, json.dumps(source.snapshot().memory), dict(source.counts)


@pytest.mark.parametrize("spills", [False, True])
def test_files_merge_in_stable_time_order(tmp_path, monkeypatch, spills):
    if spills:
        monkeypatch.setattr(text, "BLOCK_CHARACTERS", 4000)
        monkeypatch.setattr(ordering, "RUN_ROWS", 300)
        monkeypatch.setattr(ordering, "PAGE_ROWS", 64)
    times = 1_700_000_000 + np.random.default_rng(0).integers(0, 300, 3000)
    data = pl.DataFrame({"time": times, "v": np.arange(3000.0)})
    for index, part in enumerate(data.iter_slices(1000)):
        part.write_csv(tmp_path / f"{index}.csv")
    source = harness.make(FileIn(path=tmp_path / "*.csv"), batch_size=100)
    source.open()
    chunks = [source.read()]
    while not chunks[-1].clock.final:
        chunks.append(source.read())
        assert chunks[-1].readings["time"][0] > chunks[-2].clock.watermark == chunks[-2].readings["time"][-1]
    source.close()
    assert pl.concat(chunk.readings for chunk in chunks)["value"].equals(data.sort("time", "v")["v"])
    assert max(chunk.readings.height for chunk in chunks) < 130


def test_no_room_to_sort_names_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(ordering, "RUN_ROWS", 1)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.raises(RunError, match="Set TMPDIR"):
        read(saved(tmp_path, rows(1, 2)))


def test_files_with_one_stem_stay_distinct(tmp_path):
    for name in ["a/x/1.csv", "b/x/1.csv", "b/y/1.csv.gz", "b/2.csv", "b/3.csv", "b/3.txt"]:
        saved(tmp_path, rows(1), name)
    saved(tmp_path, "", "empty.csv")
    result = read([tmp_path, tmp_path / "b/2.csv"])
    assert result.sensors == ["2", "3.csv", "3.txt", "a/x/1", "b/x/1", "y/1"]
    assert len(result.rows) == 6
    assert "empty.csv: empty" in result.description


def test_one_sensor_spans_files_but_namesakes_stay_apart(tmp_path):
    for name, site, days in [("1.csv", "n", "13"), ("2.csv", "s", "45")]:
        saved(
            tmp_path, "time,site,device,v\n" + "".join(f"2024-01-0{day},{site},d,1\n" for day in days), name
        )
    assert read(tmp_path).sensors == ["d"]
    saved(tmp_path, "time,site,device,v\n2024-01-02,w,d,1\n", "3.csv")
    assert read(tmp_path).sensors == ["n/d", "s/d", "w/d"]


def test_brackets_in_folder_names_are_no_pattern(tmp_path):
    folder = saved(tmp_path, rows(1), "site [1]/log [a].csv").parent
    for path in ["*.csv", "log [a].csv", folder / "*.csv", folder / "log [a].csv"]:
        settings = FileIn.model_validate({"path": path}, context={"folder": folder})
        assert read(settings.path).sensors == ["log [a]"]


def test_a_missing_file_names_the_nearest(tmp_path):
    saved(tmp_path, rows(1))
    with pytest.raises(InputError, match=r"plnat\.csv: no such file\. Did you mean 'plant\.csv'"):
        read(tmp_path / "plnat.csv")


def test_resuming_gives_each_reading_and_each_problem_once(tmp_path):
    path = saved(tmp_path, rows(5, 4, 3) + "never,1\n" + rows(2, 1, 0, header=False))
    first, memory, counts = run(path, reads=1)
    _, memory, _ = run(path, memory, reads=0)
    second, memory, later_counts = run(path, memory)
    assert (first, second, run(path, memory)[0]) == ([0, 1], [2, 3, 4, 5], [])
    assert (sum(counts.values()), later_counts) == (1, {})


def test_appended_rows_and_new_files_are_given_even_if_older(tmp_path):
    path = saved(tmp_path, rows(10, 11, 12, 13))
    _, memory, _ = run(tmp_path, reads=1)
    path.write_text(rows(10, 11, 12, 13, 1, 2, 3, 14))
    saved(tmp_path, rows(4), "new.csv")
    first, memory, _ = run(tmp_path, memory, reads=1)
    assert (first, run(tmp_path, memory)[0]) == ([1, 2], [3, 4, 12, 13, 14])


def test_a_half_written_line_is_read_again(tmp_path):
    path = saved(tmp_path, rows(1, 2, 3)[:-3])
    first, memory, _ = run(path)
    path.write_text(rows(1, 2, 3, 4))
    assert (first, run(path, memory)[0]) == ([1, 2], [3, 4])


def test_a_rewritten_file_continues_after_its_own_last_time(tmp_path):
    path = saved(tmp_path, rows(2, 1))
    saved(tmp_path, rows(100), "other.csv")
    _, memory, _ = run(tmp_path)
    path.write_text(rows(4, 3, 2, 1))
    values, memory, counts = run(tmp_path, memory)
    assert (values, counts) == ([3, 4], {"old readings of a rewritten file": 2})
    assert run(tmp_path, memory)[0] == []


def test_a_rotated_or_moved_file_is_not_read_again(tmp_path):
    path = saved(tmp_path, rows(1, 2), "old/log.csv")
    _, memory, _ = run(path.parent)
    path.with_name("log.1.csv").write_text(rows(1, 2, 3))
    path.write_text(rows(4))
    values, memory, _ = run(path.parent, memory)
    assert values == [3, 4]
    assert run(path.parent.rename(tmp_path / "new"), memory)[0] == []
