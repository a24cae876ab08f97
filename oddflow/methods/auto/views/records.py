"""A value beyond all that the series has shown, by a share of that range."""

from typing import Any

from oddflow.methods.auto.parameters import BLOCK
from oddflow.records.compiled import kernel_helper, record

RECORDS = record(high="f4", low="f4")

READY = 100  # Readings.
YOUTH = 1000.0  # After this many readings, the margin is still wider by the share `caution`.


@kernel_helper
def judge(
    records: Any, view: Any, value: float, centre: float, count: int, floor: float, pace: float
) -> float:
    """The score of the `count`th value. Old records fade towards `centre`."""
    if count == 1:
        records.high = records.low = value
    high, low, fade = records.high, records.low, view.fall / BLOCK * pace
    records.high, records.low = (
        max(high - fade * (high - centre), value),
        min(low + fade * (centre - low), value),
    )
    margin = max(high - low, 4 * floor) * view.margin * (1 + view.caution * YOUTH / count / pace)
    return float(max(value - high, low - value) / margin) if count > READY else 0.0
