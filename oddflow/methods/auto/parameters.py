"""The numbers that decide what `detect.auto` flags. `benchmarks/tuning.py` fits the table of views and checks it."""

import numpy as np

BLOCK = 16  # Readings between updates of the limits.
SEED = 9  # Readings from which origin and unit are taken.
WARM_UP = 50  # Readings that get no score: the seed and three blocks.

# The views whose limits are learnt by `tails`, then the record. `lean` has no shapes.
VIEW_NAMES = ("forecast", "noise", "rhythm", "move", "shape", "long shape", "record")
FORECAST, NOISE, RHYTHM, MOVE, SHAPE, LONG_SHAPE, RECORD = range(len(VIEW_NAMES))

# Margins are natural logarithms of a factor; the record's is a share of the series' range.
VIEW = np.dtype(
    [
        ("margin", "f8"),  # how far the limit lies above the view's high peaks
        ("caution", "f8"),  # and how much further at first; this falls as a standard error does
        (
            "momentum",
            "f8",
        ),  # further for a series that keeps moving as it did, whose errors are its own doing
        ("aftermath", "f8"),  # further just after an outlier, whose traces are no news
        ("fall", "f8"),  # how fast the high peaks are forgotten
        ("weight", "f8"),  # the view's share in the score of a reading that no view flags
    ],
    align=True,
)
VIEWS = np.array(
    [
        (0.60, 0.12, 0.38, -0.05, 0.012, 0.0),
        (0.40, 2.8, 0.0, 0.9, 0.0005, 0.3),
        (-0.09, 2.5, 0.0, 0.9, 0.0005, 0.25),
        (0.35, 2.8, 0.0, 0.9, 0.0005, 0.0),
        (0.25, 2.8, 0.0, 0.9, 0.0005, 0.2),
        (0.25, 2.8, 0.0, 0.9, 0.0005, 0.25),
        (0.075, 0.65, 0.0, 0.0, 0.0005, 0.0),
    ],
    VIEW,
)
