"""Every example flow that needs no server runs; the others are run by their connectors' tests."""

import shutil

import pytest

from oddflow.flows.document import read_document
from tests.launch import ROOT
from tests.needs import missing

SERVED = ("influxdb.", "grafana.", "mqtt.", "http.", "webhook.")
EXAMPLES = {
    path.name: [node["type"] for node in read_document(path, unset_as="").data["nodes"].values()]
    for path in sorted((ROOT / "flows").glob("*.yaml"))
    if not path.name.endswith(".test.yaml")
}


@pytest.mark.parametrize(
    "name", [name for name, types in EXAMPLES.items() if not any(t.startswith(SERVED) for t in types)]
)
def test_an_example_runs_and_writes_records(command, tmp_path, name):
    shutil.copytree(
        ROOT / "flows", tmp_path / "flows", ignore=shutil.ignore_patterns("out", "state", ".oddflow")
    )
    result = command("run", f"flows/{name}", "--local")
    if "pip install" in result.err:
        missing(result.err)
    assert result.code == 0, result.err
    assert " written" in result.out
