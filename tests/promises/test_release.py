"""What worked with release 2700d72 still does. The files beside this one were written by that release."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
import typer

from oddflow.actors.archive import read_state
from oddflow.cli.main import app
from oddflow.flows.loader import load_unconnected
from oddflow.flows.registry import node_types
from oddflow.node.base import Clock
from oddflow.records.kinds import COLUMNS, Kind
from oddflow.records.times import DAY
from oddflow.specs.grafana import GrafanaAnnotations
from tests.launch import ROOT, oddflow, write_flow
from tests.push.helpers import opened
from tests.servers.grafana import Grafana

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "2700d72.json").read_text())


@pytest.mark.parametrize("name", RELEASED["flows"])
def test_its_example_flows_are_valid(name, tmp_path):
    (path := tmp_path / name).write_text(RELEASED["flows"][name])
    assert len(load_unconnected(path).nodes) == len(re.findall(r"\btype:", path.read_text()))


def test_its_commands_flags_settings_and_columns_remain():
    commands = typer.main.get_command(app).commands
    for name, flags in RELEASED["commands"].items():
        assert set(flags) <= {flag for parameter in commands[name].params for flag in parameter.opts}
    for name, settings in RELEASED["settings"].items():
        assert set(settings) <= set(node_types()[name].model_fields)
    for kind, columns in RELEASED["columns"].items():
        assert list(COLUMNS[Kind(kind)][: len(columns)]) == columns


def test_annotations_that_waited_in_its_state_are_sent():
    with (HERE / "annotations-1.zip").open("rb") as file, Grafana() as server:
        with opened(GrafanaAnnotations(url=server.url, token=server.token), state=read_state(file)) as sink:
            sink.advance(Clock(30_000 * DAY, final=True))
        assert sorted(one["text"] for one in server.annotations.values()) == [
            "s0: High",
            "s1: High",
            "s2: High",
        ]


def test_the_example_plugin_installs_and_runs(tmp_path):
    source = shutil.copytree(ROOT / "examples/plugin", tmp_path / "source")
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    (tmp_path / "in.csv").write_text("time,level\n2025-01-01,5\n2025-01-02,2\n2025-01-03,9\n")
    nodes = {
        "in": {"type": "file.in", "path": "in.csv", "wires": ["jump", "detect"]},
        "detect": {"type": "detect.jump", "largest": 4, "wires": ["verdicts"]},
        "verdicts": {"type": "file.out", "path": "verdicts.csv"},
        "jump": {"type": "jump", "absolute": True, "wires": ["rule"]},
        "rule": {"type": "detect.rule", "when": "level > 5", "wires": ["out"]},
        "out": {"type": "file.out", "path": "out.csv"},
    }
    run = oddflow("run", write_flow(tmp_path, nodes), "--local", env={"PYTHONPATH": str(tmp_path / "site")})
    assert run.code == 0, run.err
    assert pl.read_csv(tmp_path / "out.csv")["value"].to_list() == [0, 3, 7]
    assert pl.read_csv(tmp_path / "verdicts.csv")["score"].to_list() == [0, 0.75, 1.75]
    example = oddflow("run", source / "flow.yaml", "--local", env={"PYTHONPATH": str(tmp_path / "site")})
    assert example.code == 0, example.err
