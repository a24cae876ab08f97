"""`oddflow.Detector`: a detector node that is given one reading at a time."""

import copy
import numbers
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from oddflow.cli.scan_flow import detector_type
from oddflow.errors import InputError
from oddflow.flows.document import Document
from oddflow.flows.registry import node_types
from oddflow.flows.validation import validated
from oddflow.node import harness
from oddflow.node.base import Clock, Processor
from oddflow.node.settings import Section, TimeZone
from oddflow.node.state import State
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME, NEVER, SECOND

Reading = float | Mapping[Any, float | None]
Time = datetime | float | None

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class _Options(Section):
    timezone: TimeZone


class Detector:
    """Judges one sensor's readings as they come, with the methods of river's anomaly detectors.

    A reading is a number, or a mapping from fields to numbers. A score above 1 is an outlier, and the score is 0
    while the detector warms up. For a whole table `scan` gives the same scores, far more quickly.

    Args:
        detector: The detector's node type; `detect.` may be left out.
        timezone: The zone of daily rhythms, and of times that name none.
        settings: The detector's settings, such as `sensitivity=0.8`.

    >>> import random, oddflow
    >>> noise, detector = random.Random(0), oddflow.Detector()
    >>> for _ in range(300):
    ...     detector.learn_one({"temperature": noise.gauss(20, 0.1)})
    >>> detector.score_one({"temperature": 20.0}) > 1, detector.score_one({"temperature": 35.0}) > 1
    (False, True)
    """

    # What river's wrappers ask of a model.
    _supervised = False

    def __init__(self, detector: str = "detect.auto", *, timezone: str = "UTC", **settings: Any) -> None:
        document = Document(Path(), from_flags=True)
        checked = validated(node_types()[detector_type(detector)], settings, document, (), Path.cwd())
        validated(_Options, {"timezone": timezone}, document, (), Path.cwd())
        document.raise_problems()
        assert checked is not None
        if need := checked.unmet_need():
            raise InputError(need)
        if checked.grouper:
            raise InputError(f"{checked.type_name} compares sensors with each other; use `scan`")
        self._settings, self._timezone = checked, timezone
        self._node: Processor[Any] = harness.make(checked, timezone=timezone)
        self._last_time = -SECOND
        # A node learns as it scores. After `score_one` this holds the reading, its score and the state before it.
        self._trial: tuple[pl.DataFrame, float, State] | None = None

    def score_one(self, x: Reading, t: Time = None) -> float:
        """The highest score among the fields of a reading. Nothing is learned.

        `t` is a datetime or seconds since 1970. Without it, readings count as one second apart.
        """
        readings = self._readings(x, t)
        if self._trial is None or not self._trial[0].equals(readings):
            self._take_back()
            before = copy.deepcopy(self._node.snapshot())
            self._trial = readings, self._judge(readings), before
        return self._trial[1]

    def learn_one(self, x: Reading, t: Time = None) -> None:
        """Learn from a reading. Outliers may be given too: the detector does not take them for normal."""
        readings = self._readings(x, t)
        if self._trial is None or not self._trial[0].equals(readings):
            self._take_back()
            self._judge(readings)
        self._trial = None
        self._last_time = readings["time"][0] if readings.height else self._last_time + SECOND

    def __repr__(self) -> str:
        return f"Detector({self._settings.type_name!r})"

    def __getstate__(self) -> dict[str, Any]:
        self._take_back()
        return vars(self) | {"_node": self._node.snapshot()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._restore(state["_node"])

    def _judge(self, readings: pl.DataFrame) -> float:
        if readings.is_empty():
            return 0.0
        verdicts = harness.step(
            self._node, [Batch(Kind.READING, "input", readings)], Clock(readings["time"][0])
        )
        return max(verdicts["score"].drop_nulls().to_list(), default=0.0)

    def _take_back(self) -> None:
        if self._trial:
            self._restore(self._trial[2])
        self._trial = None

    def _restore(self, state: State) -> None:
        self._node = harness.make(self._settings, timezone=self._timezone)
        self._node.restore(state)

    def _readings(self, x: Reading, t: Time) -> pl.DataFrame:
        values = {}
        for name, value in x.items() if isinstance(x, Mapping) else [("value", x)]:
            try:
                # None and NaN are a missing value, as an empty cell is in a table.
                if value is not None and (number := float(value)) == number:
                    values[str(name)] = number
            except (TypeError, ValueError):
                raise InputError(f"the field {name!r} must be a number, not {value!r}") from None
        table = {"time": [self._time(t)] * len(values), "sensor": ["sensor"] * len(values)}
        table |= {"field": list(values), "value": list(values.values())}
        return frames.readings(pl.DataFrame(table)) if values else frames.empty(Kind.READING)

    def _time(self, t: Time) -> int:
        if t is None:
            return self._last_time + SECOND
        if isinstance(t, datetime):
            aware = t if t.tzinfo else t.replace(tzinfo=ZoneInfo(self._timezone))
            time = (aware - _EPOCH) // timedelta(microseconds=1) * 1000
        elif isinstance(t, numbers.Real) and abs(float(t)) < NEVER:
            time = round(float(t) * 1e6) * 1000
        else:
            time = NEVER
        if not MIN_TIME < time < NEVER:
            raise InputError(f"t must be a datetime or seconds since 1970, between 1824 and 2115, not {t!r}")
        return time
