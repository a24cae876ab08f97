"""What users do to the commands, beyond the usual."""

# ruff: noqa: F811

import io
import logging
import sys

import pytest
from ruamel.yaml import YAML

from oddflow.cli import output
from oddflow.errors import InputError
from oddflow.flows.loader import load_flow, load_unconnected
from tests.cli.test_commands import history  # noqa: F401
from tests.launch import write_flow

COPY = {"in": {"type": "file.in", "path": "a.csv", "wires": ["out"]}, "out": {"type": "file.out"}}


def copy_flow(folder, read, write, **header):
    nodes = {"in": COPY["in"] | {"path": read}, "out": COPY["out"] | {"path": write}}
    return write_flow(folder, nodes, **header)


@pytest.mark.parametrize(
    ("read", "write"),
    [("a.csv", "x/../a.csv"), ("logs", "logs/v/v.csv"), ("*.csv", "v.csv"), ("logs/**/*.csv", "logs/v.csv")],
)
def test_a_flow_may_not_write_what_it_reads(tmp_path, read, write):
    (folder := tmp_path / "plant [1]").mkdir()
    with pytest.raises(InputError, match="'in' uses this file too, as input"):
        load_flow(copy_flow(folder, read, write))
    load_flow(copy_flow(folder, read, "out/v.csv"))


def test_two_sinks_may_not_share_a_file(tmp_path):
    sink = COPY["out"] | {"path": "v.csv"}
    with pytest.raises(InputError, match="'one' writes this file too"):
        load_flow(
            write_flow(tmp_path, {"in": COPY["in"] | {"wires": ["one", "two"]}, "one": sink, "two": sink})
        )


@pytest.mark.parametrize("files", [".", "*.csv"])
def test_scan_does_not_overwrite_a_file_of_its_folder_or_pattern(command, history, files):
    result = command("scan", files, "--out", history)
    assert (result.code, "would destroy" in result.err) == (2, True)


def test_state_is_kept_however_the_flow_file_is_named(command, tmp_path):
    (tmp_path / "a.csv").write_text("time,t\n1700000000,1\n1700000060,2\n")
    flow = copy_flow(tmp_path, "a.csv", str(tmp_path / "v.csv"), state="state")
    assert command("run", flow, "--local").code == 0
    assert "reset" not in command("run", f"../{tmp_path.name}/{flow.name}", "--local").err
    assert len((tmp_path / "v.csv").read_text().splitlines()) == 3


def test_empty_sections_mean_the_defaults(tmp_path):
    flow = load_flow(copy_flow(tmp_path, "a.csv", "v.csv", state="", runtime=None))
    assert (flow.state, flow.runtime.shards) == (None, "auto")


@pytest.mark.parametrize(
    "slip", ["token:hunter2", "token hunter2", "token=hunter2", "headers: {'Authorization: Bearer hunter2'}"]
)
def test_a_secret_that_has_slipped_into_a_key_is_not_shown(command, tmp_path, slip):
    (tmp_path / "f.yaml").write_text(f"flow: f\nnodes:\n  out: {{type: webhook.out, {slip}, timeout: 1s}}\n")
    result = command("check", "f.yaml")
    assert result.code == 2
    assert "..." in result.err
    assert "hunter2" not in result.err


def test_commands_that_connect_to_nothing_need_no_variables_of_connectors(command, tmp_path):
    nodes = {
        "in": {
            "type": "http.in",
            "host": "0.0.0.0",
            "port": "${NO_PORT}",
            "token": "${NO}",
            "wires": "detect",
        },
        "detect": {"type": "detect.auto", "wires": ["all", "few"]},
        "all": {"type": "mqtt.out", "url": "${NO_URL}"},
        "few": {"type": "file.out", "path": "${NO_FILE}", "only_outliers": True},
    }
    flow = write_flow(tmp_path, nodes, state="${NO_STATE}")
    cases = flow.with_suffix(".test.yaml")
    cases.write_text(
        "cases:\n- name: a\n  readings: [{sensor: 1, values: [1, .nan, -.Inf]}]\n"
        "  expect: [{node: all, where: {sensor: 1}, count: 3}, {node: few, count: 2}]\n"
    )
    assert [command(*call).code for call in (["test", flow], ["test", cases], ["graph", flow])] == [0, 0, 0]
    assert "NO_STATE is not set" in command("status", flow).err
    assert "is not running" in command("status", write_flow(tmp_path, nodes)).err
    nodes["detect"]["sensitivity"] = "${NO_NUMBER}"
    with pytest.raises(InputError, match="NO_NUMBER is not set"):
        load_unconnected(write_flow(tmp_path, nodes))


def run_case(command, folder, readings, expect, **reader):
    nodes = {"in": COPY["in"] | {"wires": "detect"} | reader, "detect": {"type": "detect.auto"}}
    (folder / "c.yaml").write_text(f"cases: [{{name: a, readings: [{readings}], expect: [{expect}]}}]")
    return command("test", write_flow(folder, nodes), "--cases", "c.yaml")


@pytest.mark.parametrize(
    ("readings", "where", "words"),
    [
        ("{values: [1]}", "{kind: spke}", "Did you mean 'spike'?"),
        ("{values: [1], sensor: {}}", "{}", "not empty"),
        ("{values: [{value: 1, count: 50000}], every: 90w}", "{}", "past the year 2115"),
        ("{values: [{value: 1, cout: 5}]}", "{}", "Did you mean 'count'?"),
    ],
)
def test_a_wrong_case_gets_one_message(command, tmp_path, readings, where, words):
    result = run_case(command, tmp_path, readings, f"{{node: detect, where: {where}, count: 0}}")
    (message,) = result.err.splitlines()
    assert (result.code, words in message) == (2, True)


def test_a_case_reads_its_file_with_the_settings_of_the_source(command, tmp_path):
    (tmp_path / "c.csv").write_text("time,t\n01/02/2025 10:00,1\n01/02/2025 10:01,2\n")
    expect = "{node: detect, where: {time: 2025-02-01T10:00:00Z}}"
    assert run_case(command, tmp_path, "{file: c.csv}", expect, date_order="dmy").code == 0


def relabel(path, normal, anomalous):
    path.write_text(path.read_text().replace(",0\n", f",{normal}\n").replace(",1\n", f",{anomalous}\n"))


def test_a_label_of_nan_is_normal(command, history, tmp_path):
    relabel(tmp_path / history, "nan", "1")
    assert "3 of 3 events found" in command("evaluate", history, "--labels", "broken").out


def test_labels_with_no_normal_reading_are_refused(command, history, tmp_path):
    relabel(tmp_path / history, "nominal", "fault")
    result = command("evaluate", history, "--labels", "broken")
    assert (result.code, "every reading is labelled" in result.err) == (2, True)


@pytest.mark.parametrize(
    ("table", "code", "words"),
    [
        (b"start;end\n01.03.2025 08:20;01.03.2025 08:21", 0, "1 of 1 events found"),
        (b"start,end\n1740817200,1740817260", 0, "1 of 1 events found"),
        (b"Sensor ID,start,end\npump,2025-03-01,2025-03-01\npmup,2025-03-01,2025-03-02", 0, "readings: pmup"),
        (b"start,end\n01/03/2025 08:20,01/03/2025 08:21", 2, "date_order"),
        (b"sensor,start,end\nK\xfcche,2025-03-01,2025-03-02", 2, "save the file as UTF-8"),
        (b"start,end\n-1d,now", 2, "w.csv:2: "),
        pytest.param(b'start,end\n"' + b"x" * 200_000, 2, "quote left open", id="open quote"),
    ],
)
def test_windows_as_people_write_them(command, history, tmp_path, table, code, words):
    (tmp_path / "w.csv").write_bytes(table)
    result = command("evaluate", history, "--windows", "w.csv", "--fields", "flow")
    assert (result.code, words in result.out + result.err) == (code, True), result


def test_tune_takes_lists_and_settings_that_only_some_detectors_have(command, history):
    tune = ["tune", history, "--labels", "broken", "--detector", "auto", "--detector", "pca"]
    result = command(
        *tune, "--set", "train_size=100", "--set", "sensitivity=1", "--try", "valid_range=[50,51],[30,70]"
    )
    assert YAML(typ="safe").load(result.out)["detect"]["valid_range"] == [30, 70]
    assert "give the values" in command(*tune, "--try", "sensitivity=").err


def test_output_survives_a_closed_log_and_a_narrow_encoding(monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stderr", Closed())
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(shown := io.BytesIO(), "ascii", write_through=True))
    monkeypatch.setattr(output, "log", logging.Logger("alone"))
    output.start_logging()
    output.log.warning("nobody reads this")
    output.print_table([("Küche",)])
    assert shown.getvalue() == b"K\\xfcche\n"
