"""A predictor's record on one series. A call is a prediction that reached the threshold, warning or not."""

import math

import numpy as np

from oddflow.records.compiled import kernel

# Sums over about the last 50 calls and outliers, and the log of how much better than chance the calls have been.
RECORD = np.dtype([(name, np.float32) for name in ("hits", "false_calls", "misses", "evidence")])
KEEP = 0.98
# Chance alone gets this far once in e^10 = 22,000 calls at most.
CONVINCING = 10.0


@kernel
def settle(record: np.void, called: bool, outlier: bool, rate: float) -> None:
    """Count a prediction whose reading has come. `rate` is the share of outliers in the series."""
    if not (called or outlier):
        return
    record["hits"] = KEEP * record["hits"] + (called and outlier)
    record["false_calls"] = KEEP * record["false_calls"] + (not outlier)
    record["misses"] = KEEP * record["misses"] + (not called)
    if called:
        # A CUSUM of the likelihood ratio between calls that turn a third of the rest into hits and blind ones.
        chance = max(rate, 0.01)
        gain = math.log((chance + (1 - chance) / 3) / chance) if outlier else math.log(2 / 3)
        record["evidence"] = min(max(record["evidence"] + gain, 0.0), 1.5 * CONVINCING)


@kernel
def skilled(record: np.void, threshold: float) -> bool:
    precise = record["hits"] >= 0.75 * threshold * (record["hits"] + record["false_calls"])
    return bool(record["evidence"] >= CONVINCING and precise)
