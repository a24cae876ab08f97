import numpy as np

from oddflow.node import harness
from oddflow.specs.auto import AutoSettings


def test_normal_readings_after_a_shift_that_has_ended_are_not_flagged():
    values = np.random.default_rng(0).normal(20, 0.2, 1200)
    values[1000:1025] += 40
    outliers = harness.run(AutoSettings(), harness.series(values))["outlier"]
    assert outliers[1000:1025].all()
    assert not outliers[1025:].any()
