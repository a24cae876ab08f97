"""A detector. Its base class takes out late, duplicate and invalid readings, and makes the verdicts."""

import numpy as np

from oddflow.methods.detector import Detector, Readings, Scores
from oddflow.node.base import Context
from oddflow_jump.node import LAST, jumps_since_last
from oddflow_jump.settings import JumpDetectorSettings


class JumpDetector(Detector[JumpDetectorSettings]):
    def __init__(self, settings: JumpDetectorSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.units.declare("last", LAST)

    def score(self, readings: Readings) -> Scores:
        jumps = jumps_since_last(self.units["last"], readings.rows, readings.values)
        expected, width = readings.values - jumps, self.settings.largest / readings.sensitivity
        marks = np.zeros(len(readings), np.uint8)
        return Scores(np.abs(jumps) / width, expected, expected - width, expected + width, marks)
