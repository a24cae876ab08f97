"""What `detect.auto` knows of a series, in the sensor's own units, for `oddflow explain` and the console."""

from typing import Any

from oddflow.methods.auto.kernel import signal_of
from oddflow.methods.auto.parameters import SEED, VIEW_NAMES
from oddflow.methods.auto.signals import COUNTER, GAUGE
from oddflow.methods.auto.tails import READY
from oddflow.methods.auto.verdict import SOURCES
from oddflow.records.compiled import Array, kernel
from oddflow.specs.auto import SIGNALS


@kernel
def _signal(series: Array, set_signal: int) -> int:
    return signal_of(series[0], set_signal)


def explain_series(one: Array, costly: Array, set_signal: int) -> dict[str, Any]:
    """`one` holds a single series. A counter's figures are its increase per usual interval."""
    series = one[0]
    scale, concern, form = series["scale"], series["concern"], int(series["signal"]["form"])
    found: dict[str, Any] = {"readings": int(scale["count"])}
    if scale["count"] <= SEED:
        return found
    unit, origin = float(scale["unit"]) or 1.0, 0.0 if form == COUNTER else float(scale["origin"])
    found["signal"] = SIGNALS[(form if form > GAUGE else _signal(one, int(set_signal))) - 1]
    found["settled"] = [origin + unit * float(series["extent"]["ranges"][0][end]) for end in ("low", "high")]
    if concern["flagged_time"]:
        found["fired"] = SOURCES[concern["flagged_by"]]
        found["fired_time"] = int(concern["flagged_time"])
    found["views"] = [
        {"name": name, "usual": unit * float(tail["base"]), "limit": unit * float(tail["limit"])}
        for name, tail in zip(VIEW_NAMES, [*series["tails"], *costly["tails"].ravel()], strict=False)
        if tail["blocks"] >= READY
    ]
    return found
