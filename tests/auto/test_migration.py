"""State version 1 goes on warm.

`stored-version-1.zip` holds what release 2700d72 had learnt of the first part of `fleet()`, under each of `SETTINGS`.
It was written by running this file with that release on the path. Never rewrite it.
"""

import io
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from benchmarks import synthetic
from oddflow.actors.archive import read_state, write_state
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.auto import AutoSettings

STORED = Path(__file__).with_name("stored-version-1.zip")
SETTINGS = {"plain": {}, "joint": {"joint": True}, "held": {"joint": True, "learn_for": 1500}}
LEARNT, LATER = 3000, 600
SPIKED = ("white noise", "daily cycle", "tiny", "huge")


def fleet(later):
    parts = []
    for name, make in synthetic.CLEAN.items():
        times, values = make(np.random.default_rng(5), LEARNT + LATER)
        if name in SPIKED:
            values[LEARNT + 5] += 12 * np.diff(values).std()
        rows = slice(LEARNT, None) if later else slice(LEARNT)
        parts.append(harness.series(values[rows], times[rows], sensor=name))
    rng = np.random.default_rng(5)
    pump = rng.normal(size=(LEARNT + LATER, 1)) * [1, 2, -3, 1, 1] + rng.normal(0, 0.1, (LEARNT + LATER, 5))
    pump[LEARNT + 5, 1] += 1.5
    parts.append(harness.series(pump[rows], times[rows], sensor="pump"))
    parts.append(
        harness.series(pump[4:80, 0] if later else pump[:4, 0], times[4:80] if later else times[:4], "new")
    )
    return [Batch(Kind.READING, "in", pl.concat(parts))]


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("lean", [False, True])
def test_an_upgraded_detector_needs_no_warm_up_and_gives_no_burst(name, lean):
    node = harness.make(AutoSettings(**SETTINGS[name], lean=lean))
    with zipfile.ZipFile(STORED) as archive:
        node.restore(read_state(io.BytesIO(archive.read(name))))
    verdicts = harness.step(node, fleet(later=True), Clock(0))
    assert set(verdicts.filter(pl.col("score").is_null())["sensor"]) == {"new"}
    faulty = {*SPIKED, *["pump"] * (name != "plain")}
    sixth = verdicts.filter(pl.col("time").rank("dense").over("sensor") == 6)
    assert set(sixth.filter("outlier")["sensor"]) >= faulty
    # These two leave a held baseline by their nature.
    flagged = set(verdicts.filter("outlier")["sensor"]) - faulty - {"trend", "random walk"}
    assert len(flagged) <= 2, flagged
    assert {series["field"] for series in node.explain("pump")} == {f"f{i}" for i in range(5)}


if __name__ == "__main__":
    with zipfile.ZipFile(STORED, "x", zipfile.ZIP_DEFLATED) as archive:
        for name, settings in SETTINGS.items():
            node, file = harness.make(AutoSettings(**settings)), io.BytesIO()
            harness.step(node, fleet(later=False), Clock(0))
            write_state(node.snapshot(), file)
            archive.writestr(name, file.getvalue())
