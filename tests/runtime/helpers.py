import polars as pl
from polars.testing import assert_frame_equal

from oddflow.actors.run import Run
from oddflow.actors.scheduler import Controls
from oddflow.flows.loader import load_flow
from tests.launch import write_flow

OUTPUTS = ("verdicts", "changes", "predictions", "incidents")


def whole_graph(sensors=12, readings=1500):
    """Every kind of actor, and every kind of record in a file."""
    return {
        "readings": {
            "type": "simulate.in",
            "sensors": sensors,
            "readings": readings,
            "fault_rate": 0.004,
            "wires": ["detect", "fitted"],
        },
        "detect": {"type": "detect.auto", "wires": ["drift", "forewarn", "group", "verdicts"]},
        "fitted": {
            "type": "detect.pca",
            "train_size": 100,
            "refit_every": 250,
            "wires": ["group", "verdicts"],
        },
        "drift": {"type": "change.dlis", "retrain": ["detect", "fitted"], "wires": ["group", "changes"]},
        "forewarn": {"type": "predict.logistic", "wires": ["group", "predictions"]},
        "group": {"type": "incidents", "wires": ["incidents"]},
        **{name: {"type": "file.out", "path": f"{name}.csv"} for name in OUTPUTS},
    }


def run_here(folder, nodes, stop_at=None, **header):
    """Run in this process; with `stop_at`, as if a signal came after that many readings."""
    controls = Controls(stopping=lambda: stop_at is not None and run.totals.readings >= stop_at)
    run = Run(load_flow(write_flow(folder, nodes, **header)), controls=controls)
    return run.execute()


def written(path):
    table = pl.read_csv(path, infer_schema=False)
    return table.sort(table.columns)


def assert_same_files(folder, reference, names=OUTPUTS):
    for name in names:
        expected = written(reference / f"{name}.csv")
        assert expected.height > 0, f"no {name} to compare"
        assert_frame_equal(written(folder / f"{name}.csv"), expected)
