import errno
import io
import json
import logging
import shutil
import uuid

import numpy as np
import pytest

from oddflow.actors import lock, worker
from oddflow.actors.archive import read_state, write_state
from oddflow.actors.checkpoints import state_file
from oddflow.actors.store import Store
from oddflow.errors import RunError
from oddflow.node.state import State, TableState
from tests.runtime.helpers import assert_same_files, run_here, whole_graph, written

SMALL_BATCHES = {"batch_size": 600}


def run_part(folder, stop_at=None, nodes=None, state="state", **runtime):
    return run_here(folder, nodes or whole_graph(), stop_at, state=state, runtime=SMALL_BATCHES | runtime)


def checkpoints(folder):
    return sorted((folder / "state/checkpoints").iterdir())


def test_a_flow_continues_with_other_shards_and_dedicated_sensors(tmp_path, undisturbed):
    layouts = [{"shards": 2}, {"shards": 3, "dedicated": "*01"}, {"shards": 1}, {"dedicated": ["*02", "*01"]}]
    read = [run_part(tmp_path, 1200, **layout).readings for layout in layouts]
    assert all(read)
    assert run_part(tmp_path, shards=2).readings > 0
    assert_same_files(tmp_path, undisturbed)
    assert run_part(tmp_path).readings == 0
    assert_same_files(tmp_path, undisturbed)
    assert len(checkpoints(tmp_path)) == 2


def test_a_flow_moves_together_with_its_state(tmp_path, undisturbed):
    run_part(tmp_path / "old", 5000)
    shutil.move(tmp_path / "old", tmp_path / "new")
    assert run_part(tmp_path / "new").readings < 13_000
    assert_same_files(tmp_path / "new", undisturbed)


def test_state_at_a_url(tmp_path, undisturbed):
    url = f"memory://bucket/{uuid.uuid4().hex}"
    run_part(tmp_path, 5000, state=url, shards=2)
    assert run_part(tmp_path, state=url).readings < 13_000
    assert_same_files(tmp_path, undisturbed)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0x01
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: flip_a_byte(folder / "detect.0.zip"),
        lambda folder: flip_a_byte(folder / "manifest.json"),
        lambda folder: (folder / "drift.0.zip").write_bytes((folder / "drift.0.zip").read_bytes()[:-50]),
        lambda folder: (folder / "group.0.zip").unlink(),
    ],
    ids=["state", "manifest", "cut short", "missing"],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, undisturbed, caplog, damage):
    run_part(tmp_path, 4000)
    run_part(tmp_path, 4000)
    damage(checkpoints(tmp_path)[-1])
    run_part(tmp_path)
    assert "is damaged" in caplog.text
    assert_same_files(tmp_path, undisturbed)


def test_nothing_is_overwritten_when_every_checkpoint_is_damaged(tmp_path):
    run_part(tmp_path, 2000)
    before = (tmp_path / "verdicts.csv").read_bytes()
    for folder in checkpoints(tmp_path):
        (folder / "detect.0.zip").write_bytes(b"")
    with pytest.raises(RunError, match=r"every checkpoint in .* is damaged"):
        run_part(tmp_path)
    assert (tmp_path / "verdicts.csv").read_bytes() == before


def test_a_later_format_is_refused(tmp_path):
    run_part(tmp_path, 600)
    manifest = checkpoints(tmp_path)[-1] / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(RunError, match="format 99, from a later release"):
        run_part(tmp_path)


def test_an_edit_resets_only_the_nodes_it_must_and_says_so(tmp_path, caplog):
    run_part(tmp_path, 5000)
    nodes = whole_graph()
    nodes["detect"]["sensitivity"] = 2
    nodes["fitted"]["train_size"] = 120
    with caplog.at_level(logging.WARNING):
        counts = run_part(tmp_path, 600, nodes).counts
    assert caplog.messages == ["node 'fitted' was reset: train_size changed"]
    assert counts["fitted"]["warming up"] > 1000 > counts["detect"]["warming up"]


def test_another_time_zone_resets_what_has_learned_times_of_day(tmp_path, caplog):
    run_part(tmp_path, 2000)
    with caplog.at_level(logging.WARNING):
        run_here(tmp_path, whole_graph(), 1, state="state", timezone="Europe/Sofia", runtime=SMALL_BATCHES)
    assert caplog.messages == ["node 'detect' was reset: the flow's timezone changed"]


def test_a_full_disk_stops_clearly_and_the_last_checkpoint_holds(tmp_path, undisturbed, monkeypatch):
    run_part(tmp_path, 4000)
    write_state, calls = worker.write_state, iter(range(25))

    def until_full(state, file):
        if next(calls, None) is None:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        write_state(state, file)

    with monkeypatch.context() as patch:
        patch.setattr(worker, "write_state", until_full)
        with pytest.raises(RunError, match=r"No space left on device\. The last checkpoint is intact"):
            run_part(tmp_path, checkpoint_every="0s")
    run_part(tmp_path)
    assert_same_files(tmp_path, undisturbed)


def test_a_source_that_cannot_save_is_not_taken_for_a_lost_actor(tmp_path, monkeypatch):
    draft, failures = Store.draft, [OSError(errno.ENOSPC, "No space left on device")]

    def full_once(store, name):
        if failures and name == state_file(2, "readings", 0):
            raise failures.pop()
        return draft(store, name)

    monkeypatch.setattr(Store, "draft", full_once)
    with pytest.raises(RunError, match="No space left on device"):
        run_part(tmp_path, checkpoint_every="0s")


@pytest.mark.parametrize("remote", [False, True])
def test_two_runs_cannot_share_state(tmp_path, monkeypatch, remote):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.2)
    state = f"memory://{uuid.uuid4().hex}" if remote else str(tmp_path / "state")
    with lock.exclusive(Store(state)), pytest.raises(RunError, match="another run is using the state"):
        run_part(tmp_path, state=state)
    assert not (tmp_path / "verdicts.csv").exists()


def test_the_lease_of_a_dead_run_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.05)
    store = Store(f"memory://{uuid.uuid4().hex}")
    store.write("lease.json", b'{"owner": "gone"}')
    assert run_part(tmp_path, 600, state=store.location).readings > 0


def test_credentials_in_a_state_url_are_not_shown():
    assert str(Store("sftp://me:hunter2@host/state?key=hunter2")) == "sftp://host/state"


def test_a_file_sink_that_starts_afresh_keeps_its_old_file(tmp_path):
    nodes = {
        "in": {"type": "simulate.in", "sensors": 1, "readings": 60, "wires": ["out"]},
        "out": {"type": "file.out", "path": "out.csv"},
    }
    run_part(tmp_path, nodes=nodes)
    nodes["in"] |= {"readings": 70, "wires": ["detect"]}
    run_part(tmp_path, nodes=nodes | {"detect": {"type": "detect.auto", "wires": ["out"]}})
    assert (written(tmp_path / "out.1.csv").shape, written(tmp_path / "out.csv").shape) == ((60, 4), (10, 10))


def test_restoring_frees_the_stored_arrays_as_it_goes():
    file, stored = io.BytesIO(), np.arange(12.0).reshape(6, 2)
    write_state(State({"units": TableState({"wide": stored}, None, False)}), file)
    arrays = read_state(file).tables["units"].arrays
    assert np.array_equal(arrays["wide"], stored)
    arrays["wide"].resize((3, 2))  # Only an array that owns its memory can.
