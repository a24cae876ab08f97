"""The command on a real Ray."""

import re
import shutil
import signal

import pytest

from tests.launch import Oddflow, oddflow, write_flow
from tests.needs import free_port, missing, wait_until
from tests.runtime import plugin
from tests.runtime.helpers import assert_same_files, whole_graph, written


def test_ray_gives_the_same_records_and_stays_on_loopback(tmp_path, undisturbed):
    if not shutil.which("strace"):
        missing("strace is not installed")
    calls = tmp_path / "calls"
    tracer = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-e",
        "trace=bind,connect,listen",
        "-e",
        "signal=none",
        "-o",
        calls,
    ]
    flow = write_flow(tmp_path, whole_graph(), runtime={"batch_size": 2000, "dedicated": "*07"})
    result = oddflow("run", flow, prefix=tracer)
    assert result.code == 0, result.err
    assert_same_files(tmp_path, undisturbed)
    addresses = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', calls.read_text()))
    assert "127.0.0.1" in addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_a_signal_drains_the_flow_and_leaves_no_process(tmp_path, number):
    nodes = {
        "readings": {"type": "simulate.in", "readings": None, "wires": ["detect"]},
        "detect": {"type": "detect.auto", "wires": ["out"]},
        "out": {"type": "file.out", "path": "verdicts.csv"},
    }
    flow = write_flow(tmp_path, nodes, runtime={"shards": 1, "batch_size": 100})
    with Oddflow("run", flow, "--log-format", "json") as process:
        process.until_read(1000)
        assert len(process.family()) > 4
        # Ctrl-C reaches the whole group; service managers and containers signal the main process.
        process.interrupt() if number == signal.SIGINT else process.process.send_signal(number)
        assert written_after(process, tmp_path) == process.summary()["readings"]
        wait_until(lambda: not process.family(), what="Ray's processes to end")


def written_after(process, folder):
    process.wait()
    return written(folder / "verdicts.csv").height


def test_a_plugins_fit_that_kills_its_retrain_actor_loses_nothing(tmp_path):
    (tmp_path / "fatal").touch()
    nodes = {
        "readings": {"type": "simulate.in", "sensors": 3, "readings": 100, "wires": ["detect"]},
        "detect": {"type": "test.mean", "train_size": 20, "fatal": str(tmp_path / "fatal")},
    }
    flow = write_flow(tmp_path, nodes, runtime={"shards": 1})
    result = oddflow("run", flow, env=plugin.install(tmp_path))
    assert result.code == 0, result.err
    assert "the plugin no_such_module:Nothing was left out" in result.err
    assert "a retrain actor died" in result.err
    assert "192 scored, 108 warming up, 3 fits" in result.out


def test_an_unreachable_cluster_is_reported_at_once(tmp_path, command):
    address = f"127.0.0.1:{free_port()}"
    result = command("run", write_flow(tmp_path, {"in": {"type": "simulate.in"}}), "--address", address)
    assert (result.code, result.err) == (
        1,
        f"error: cannot reach the Ray cluster at {address}: Connection refused\n",
    )
