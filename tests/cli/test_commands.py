import json
import shutil

import numpy as np
import polars as pl
import pytest
from ruamel.yaml import YAML

from tests.launch import ROOT, write_flow
from tests.needs import free_port


@pytest.fixture
def history(tmp_path):
    """A day of a pump with three labelled spikes."""
    values, labels = np.random.default_rng(3).normal(50, 1, 1440).round(2), np.zeros(1440, int)
    values[[500, 700, 1200]], labels[[500, 700, 1200]] = [80, 15, 95], 1
    times = pl.datetime_range(pl.datetime(2025, 3, 1), pl.datetime(2025, 3, 1, 23, 59), "1m", eager=True)
    pl.DataFrame({"time": times, "flow": values, "broken": labels}).write_csv(tmp_path / "pump.csv")
    return "pump.csv"


def test_scan_says_how_it_read_and_writes_all_it_was_asked_for(command, history, tmp_path):
    result = command(
        "scan", history, "--fields", "flow", "--out", "v.csv", "--incidents", "i.csv", "--report", "r.html"
    )
    assert result.code == 0, result.err
    assert "fields: flow" in result.err
    assert "1,440 readings of 1 sensor " in result.out
    assert {80, 15, 95} <= set(pl.read_csv(tmp_path / "v.csv").filter("outlier")["value"])
    assert "2025-03-01T08:20:00Z" in pl.read_csv(tmp_path / "i.csv")["start"]
    assert "pump" in (tmp_path / "r.html").read_text()


def test_scan_says_when_a_file_is_too_short_to_judge(tmp_path, command):
    (tmp_path / "short.csv").write_text("time,value\n2025-01-01T00:00:00Z,1\n2025-01-01T00:01:00Z,2\n")
    assert "No reading was scored" in command("scan", tmp_path / "short.csv").out


def test_set_reaches_the_node_that_has_the_setting(command, history, tmp_path):
    command("scan", history, "--out", "v.csv", "--set", "valid_range=[20, null]", "--set", "ignore=broken")
    assert pl.read_csv(tmp_path / "v.csv").filter(kind="invalid")["value"].to_list() == [15]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["scan", "none.csv"], "none.csv"),
        (["scan", "pump.csv", "--out", "pump.csv"], "would destroy"),
        (["scan", "pump.csv", "--set", "sensitivty=2"], "Did you mean 'sensitivity'?"),
        (["scan", "pump.csv", "--set", "sensitivity=0"], "must be greater than 0"),
        (["scan", "pump.csv", "--detector", "atuo"], "Did you mean 'detect.auto'?"),
        (["scan", "pump.csv", "--fields", "flwo"], "flwo"),
        (["evaluate", "pump.csv"], "either --labels COL or --windows FILE"),
        (["evaluate", "pump.csv", "--labels", "broken", "--fields", "broken"], "must not see them"),
        (["tune", "pump.csv", "--labels", "broken", "--split", "0.2"], "both sides of --split"),
        (["check", "none.yaml"], "cannot be read"),
        (["nodes", "file.inn"], "Did you mean 'file.in'?"),
        (["run", "f.yaml", "--local", "--address", "auto"], "exclude each other"),
    ],
)
def test_bad_flags_and_files_exit_with_2_and_one_message(command, history, arguments, words):
    result = command(*arguments)
    assert result.code == 2
    assert result.err.count("error: ") == 1
    assert words in result.err


def test_server_failures_exit_with_1_and_one_message(command, tmp_path, strict_influxdb):
    server, bucket = strict_influxdb, strict_influxdb.database()
    good = {"type": "influxdb.in", "url": server.url, "bucket": bucket, "measurement": "m"}
    for settings, words in [
        ({"url": f"http://127.0.0.1:{free_port()}"}, "refused"),
        ({"token": "hunter2"}, "token"),
        ({"username": server.username, "password": server.password, "bucket": "plnat"}, "plnat"),
    ]:
        result = command("run", write_flow(tmp_path, {"readings": good | settings}), "--local")
        (message,) = (line for line in result.err.splitlines() if not line.startswith("console: "))
        assert result.code == 1
        assert message.startswith("error: node 'readings': ")
        assert words in message
        assert "hunter2" not in message


def test_labels_from_a_column_and_from_windows_give_the_same_scores(command, history, tmp_path):
    moments = ["2025-03-01 08:20", "2025-03-01T11:40:00Z", "2025-03-01T21:00+01:00"]
    (tmp_path / "w.csv").write_text("Start;End\n" + "".join(f"{at};{at}\n" for at in moments), "utf-16")
    (tmp_path / "w.json").write_text(json.dumps({"logs/pump.csv": [[at, at] for at in moments]}))
    by_column = command("evaluate", history, "--labels", "broken")
    assert "3 of 3 events found" in by_column.out
    assert "fields: flow\n" in by_column.err
    for windows in ("w.csv", "w.json"):
        assert command("evaluate", history, "--windows", windows, "--fields", "flow").out == by_column.out


def test_tune_prints_the_best_settings_as_yaml(command, history):
    result = command(
        "tune", history, "--labels", "broken", "--detector", "auto", "--try", "sensitivity=20,0.7,0.001"
    )
    assert YAML(typ="safe").load(result.out) == {"detect": {"type": "detect.auto", "sensitivity": 0.7}}
    assert "1.000 on the rest" in result.out


def test_flow_cases_pass_fail_and_are_checked(command, tmp_path):
    for name in ("influxdb.yaml", "influxdb.test.yaml"):
        shutil.copy(ROOT / "flows" / name, tmp_path)
    cases = tmp_path / "influxdb.test.yaml"
    original = cases.read_text()
    passed = command("test", "influxdb.yaml")
    assert (passed.code, passed.out.splitlines()[-1]) == (0, "3 of 3 cases passed.")
    cases.write_text(original.replace("kind: spike", "kind: stuck"))
    failed = command("test", "influxdb.yaml")
    assert failed.code == 1
    assert "FAIL  a spike is one incident" in failed.out
    cases.write_text(original.replace("kind: spike", "knid: spike"))
    refused = command("test", "influxdb.yaml")
    assert refused.code == 2
    assert "Did you mean 'kind'?" in refused.err


def test_the_demo_shows_drifts_and_foreseen_ends(command, tmp_path):
    result = command("demo", "--local")
    assert result.code == 0, result.err
    assert all(word in result.out for word in ("drift", "1 foreseen", "incidents, the worst first"))
    assert (tmp_path / "oddflow-demo.html").stat().st_size > 10_000
