"""The published forecasting methods on a real Ray."""

import re

import polars as pl

from tests.launch import Oddflow, write_flow
from tests.runtime.helpers import assert_same_files, run_here

SENSORS = 4
DETECTORS = {
    "arima": {"train_size": 60, "refit_every": 200},
    "gam": {},
    "loess": {},
    "forecast": {"train_size": 288, "slots": 12, "refit_every": 120},
    "dlstm": {"train_size": 200, "window": 12, "filter": 15, "predictors": 3, "steps": 5},
}


def side_by_side():
    source = {"sensors": SENSORS, "readings": 500, "interval": "1h", "faults": "spike", "fault_rate": 0.01}
    nodes = {"readings": {"type": "simulate.in", **source, "wires": list(DETECTORS)}}
    for name, settings in DETECTORS.items():
        nodes[name] = {"type": f"detect.{name}", **settings, "wires": [f"{name}.out"]}
        nodes[f"{name}.out"] = {"type": "file.out", "path": f"{name}.csv"}
    return nodes


def test_two_shards_and_a_retrain_actor_give_the_verdicts_of_one_process(tmp_path):
    runtime = {"shards": 2, "retrainers": 1, "batch_size": 700}
    with Oddflow("run", write_flow(tmp_path, side_by_side(), runtime=runtime)) as process:
        run_here(tmp_path / "local", side_by_side())  # while Ray starts
        assert process.wait() == 0, process.err
    assert_same_files(tmp_path, tmp_path / "local", DETECTORS)
    fits = {name: int(count) for name, count in re.findall(r"(\w+) .*\b(\d+) fits", process.out)}
    assert fits == {"arima": 3 * SENSORS, "forecast": 2 * SENSORS, "dlstm": SENSORS}
    for name in DETECTORS:
        verdicts = pl.read_csv(tmp_path / f"{name}.csv", infer_schema_length=None)
        assert verdicts.drop_nulls("score")["sensor"].n_unique() == SENSORS
