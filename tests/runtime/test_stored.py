"""State stored by every release opens whole in this one.

`stored/format-N.zip` is a flow's folder after a run with 2 shards was stopped part-way: the flow file, its
readings, its outputs so far and its state. `release-COMMIT.zip` is the same from a later release.
 Never rewrite one. For a new format add one:
`python -m tests.runtime.test_stored`.
"""

import logging
import shutil
import sys
import tempfile
from pathlib import Path

import polars as pl
import pytest

from oddflow.actors.checkpoints import FORMAT
from oddflow.actors.run import Run
from oddflow.actors.scheduler import Controls
from oddflow.flows.loader import load_flow
from oddflow.flows.registry import node_types
from tests.contract import inputs
from tests.launch import write_flow
from tests.runtime.helpers import written

STORED = Path(__file__).with_name("stored")


def every_processor():
    """One node of each type that keeps state per sensor, each with a file of its own."""
    nodes = {"readings": {"type": "file.in", "path": "readings.csv", "wires": []}}
    for name, model in node_types().items():
        if model.role in ("shard", "predictor"):
            example = {key: value for key, value in model.example.items() if key != "retrain"}
            nodes[name] = {"type": name, **example, "wires": [f"{name}.out"]}
            nodes[f"{name}.out"] = {"type": "file.out", "path": f"out/{name}.csv"}
    for name, node in nodes.items():
        if takes := node["type"] != "file.out" and node_types()[node["type"]].takes:
            nodes["readings" if "reading" in takes else "detect.auto"]["wires"].append(name)
    return nodes


def store():
    with tempfile.TemporaryDirectory() as scratch:
        readings = inputs.readings().filter(pl.col("sensor").is_in(["pair", "plain"]))
        readings.select("time", "sensor", "field", "value").write_csv(Path(scratch, "readings.csv"))
        path = write_flow(scratch, every_processor(), state="state", runtime={"shards": 2, "batch_size": 30})
        run = Run(load_flow(path), controls=Controls(stopping=lambda: run.totals.readings >= 1700))
        run.execute()
        STORED.mkdir(exist_ok=True)
        shutil.make_archive(STORED / f"format-{FORMAT}", "zip", scratch)


def test_the_current_format_has_a_stored_example():
    assert (STORED / f"format-{FORMAT}.zip").exists()


@pytest.mark.parametrize("archive", sorted(STORED.glob("*.zip")), ids=lambda path: path.stem)
def test_a_stored_flow_continues_where_it_stopped(tmp_path, archive, caplog):
    shutil.unpack_archive(archive, tmp_path)
    flow = load_flow(tmp_path / "test.yaml")
    before = {path.stem: written(path) for path in (tmp_path / "out").glob("detect.*")}
    with caplog.at_level(logging.WARNING):
        totals = Run(flow).execute()
    assert caplog.messages == [], "nothing may be reset"
    assert 0 < totals.readings < 500
    for name, earlier in before.items():
        verdicts = written(tmp_path / f"out/{name}.csv")
        assert verdicts.join(earlier, on=verdicts.columns, nulls_equal=True).height == earlier.height
        assert verdicts["time"].n_unique() == inputs.LENGTH
        assert not verdicts.select("time", "sensor", "field").is_duplicated().any()
        assert not totals.counts[name]["warming up"], f"{name} lost its models"


if __name__ == "__main__":
    sys.exit(store())
