import shutil
import time

import pytest

from oddflow.connectors.push import timeline
from oddflow.connectors.push.spool import EntryKind, Spool
from oddflow.errors import RunError
from oddflow.records.times import MIN_TIME, SECOND
from tests.needs import wait_until
from tests.push.helpers import dropped, http_in, opened, post, rest, take


def bodies(spool):
    return [entry.body for entry in spool.entries(spool.start) if entry.sort == EntryKind.DATA]


def written(folder, *texts):
    spool = Spool(folder, 2**20)
    spool.append([(b"label", text) for text in texts])
    spool.close()
    return spool, next(folder.iterdir())


@pytest.mark.parametrize("filler", [b"", b"\0" * 50], ids=["cut", "zeroed"])
def test_a_tail_torn_anywhere_is_cut_off(tmp_path, filler):
    spool, path = written(tmp_path, b"one", b"two")
    whole, ends = path.read_bytes(), [entry.end - spool.start for entry in spool.entries(spool.start)][1:]
    for size in range(len(whole)):
        path.write_bytes(whole[:size] + filler)
        spool, _ = written(tmp_path, b"next")
        assert bodies(spool) == [b"one"] * (size >= ends[0]) + [b"next"]


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    _, path = written(tmp_path, b"one")
    newer = path.read_bytes().replace(b"spool 1", b"spool 2")
    path.write_bytes(newer)
    with pytest.raises(RunError, match="newer version"):
        Spool(tmp_path, 2**20)
    assert path.read_bytes() == newer


def send(source, *values):
    for value in values:
        assert post(source.settings.port, f"m,s=a v={value}\n#{'-' * 3000}").status == 204


def test_damage_costs_one_entry_and_is_counted(tmp_path):
    with opened(http_in(), tmp_path) as source:
        send(source, 1, 2, 3)
    [path] = tmp_path.glob("spool/*")
    path.write_bytes(path.read_bytes().replace(b"v=2", b"v=9"))
    with opened(http_in(), tmp_path) as source:
        assert rest(source)["value"].to_list() == [1, 3]
        assert dropped(source) == {"damaged in the spool": 1}


def test_a_replay_gives_the_same_chunks(tmp_path):
    settings, chunks = http_in(lateness="100ms"), []
    with opened(settings, tmp_path, batch_size=200) as source:
        send(source, 0)
        source.read()
        state = source.snapshot()
        for step in range(6):
            send(source, *range(step))
            chunks.append(source.read())
        while sum(chunk.readings.height for chunk in chunks) < 15:
            chunks.append(source.read())
    with opened(settings, tmp_path, state, batch_size=200) as source:
        for chunk in chunks:
            again = source.read()
            assert again.clock == chunk.clock
            assert again.readings.equals(chunk.readings)
    assert len({chunk.clock for chunk in chunks}) > 1


def test_only_what_no_checkpoint_needs_is_deleted(tmp_path):
    settings = http_in(spool_size="64KiB")
    with opened(settings, tmp_path) as source:
        send(source, *range(10))
        take(source, 10)
        older = source.snapshot()
        send(source, 10, 11, 12, 13)
        take(source, 4)
        source.snapshot()
        source.committed(older.memory)
    assert b"v=5" not in b"".join(path.read_bytes() for path in tmp_path.glob("spool/*"))
    with opened(settings, tmp_path, older) as source:
        assert rest(source)["value"].to_list() == [10, 11, 12, 13]


def test_a_reset_node_gives_what_no_checkpoint_covered(tmp_path):
    with opened(http_in(), tmp_path) as source:
        first = source.snapshot()
        send(source, 1)
        take(source, 1)
        source.snapshot()
        source.committed(first.memory)
        send(source, 2)
        take(source, 1)
        source.snapshot()
        send(source, 3)
    with opened(http_in(sensor="s"), tmp_path) as source:
        assert rest(source)["value"].to_list() == [2, 3]


@pytest.mark.parametrize("restored", [True, False])
def test_held_readings_outlast_a_checkpoint(tmp_path, restored):
    settings = http_in(lateness="5m", spool_size="64KiB")
    with opened(settings, tmp_path) as source:
        send(source, *range(10))
        assert source.read().readings.is_empty() and source.read().readings.is_empty()
        state = source.snapshot()
        source.committed(state.memory)
    with opened(settings, tmp_path, state if restored else None) as source:
        assert rest(source)["value"].to_list() == list(range(10))


def test_a_lost_spool_is_reported_and_the_flow_goes_on(tmp_path, caplog):
    with opened(http_in(), tmp_path) as source:
        send(source, 1)
        take(source, 1)
        state = source.snapshot()
    shutil.rmtree(tmp_path / "spool")
    with opened(http_in(), tmp_path, state) as source:
        send(source, 2)
    with opened(http_in(), tmp_path, state) as source:
        assert rest(source)["value"].to_list() == [2]
    assert "is gone" in caplog.text


def test_silence_moves_the_clock_in_a_replay_too_and_downtime_does_not(tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "IDLE_AFTER", 0)
    with opened(http_in(), tmp_path) as source:
        assert source.read().clock.watermark == MIN_TIME
        post(source.settings.port, "m,s=a v=1 1000")
        take(source, 1)
        state = source.snapshot()
        wait_until(lambda: source.read().clock.watermark > SECOND)
        reached = source.read().clock
    time.sleep(0.2)
    with opened(http_in(), tmp_path, state) as source:
        back = time.time_ns()
        clocks = [source.read().clock for _ in range(8)]
        assert reached in clocks
        assert clocks[-1].watermark - reached.watermark < time.time_ns() - back
