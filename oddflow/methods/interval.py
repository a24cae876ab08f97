"""The usual interval between a series' readings."""

from oddflow.records.compiled import kernel_helper

# A longer interval is a pause, and counts as this many usual ones.
PAUSE = 4.0


@kernel_helper
def learn_interval(usual: float, interval: float, rate: float) -> float:
    """The usual interval after one more. `usual` is 0 before the first; `rate` is the newest one's weight."""
    return usual + rate * (min(interval, PAUSE * usual) - usual) if usual else interval
