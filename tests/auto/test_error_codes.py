import numpy as np

from oddflow.flows.registry import node_types
from oddflow.node import harness
from oddflow.records.times import SECOND


def test_a_coarse_sensor_that_has_shifted_and_come_back_is_not_taken_to_fall_to_an_error_code():
    values = 23 + np.random.default_rng(0).normal(0, 0.1, 1500)
    values[700:760] -= 3
    verdicts = harness.run(node_types()["detect.auto"](), harness.series(values.round(1), every=5 * SECOND))
    assert verdicts["outlier"][700] and not verdicts["holds"].tail(300).any()
