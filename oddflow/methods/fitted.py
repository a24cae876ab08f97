"""The base of detectors whose models are fitted in the retrain actors.

A unit collects `train_size` readings, at its start and after each change, and asks for a fit. The new model takes
effect a fixed number of readings later. If it is not back by then, that sensor's readings wait in its mailbox.
So the verdicts do not depend on how long a fit takes.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import polars as pl
from numpy.typing import DTypeLike

from oddflow.methods.detector import Detector
from oddflow.node.base import Context, FitJob, FitResult
from oddflow.node.state import State, corner, stack
from oddflow.records.compiled import Array, column, kernel
from oddflow.specs.detector import FittedSettings

F = TypeVar("F", bound=FittedSettings)
Layout = dict[str, tuple[DTypeLike, tuple[int, ...]]]

IDLE, WANTED, SENT, ARRIVED, FAILED = range(5)
_CYCLE = np.dtype(
    [
        ("total", np.int64),  # readings taken
        ("fresh", np.int64),  # of those, since the last change
        ("requested_at", np.int64),
        ("key", np.uint64),
        ("width", np.int32),
        ("fit", np.uint8),
        ("urgent", np.bool_),
        ("current", np.bool_),  # the model in use was fitted since the last change
    ],
    align=True,
)


@dataclass(frozen=True)
class Window:
    """One unit's training readings, oldest first."""

    values: Array  # float64: a vector, or for a joint detector a matrix with a column per field
    times: Array | None
    seed: int  # the same for a unit in every run


class FittedDetector(Detector[F]):
    """A subclass supplies `layout`, `fit_window` and `score`.

    `score` finds the arrays of `layout` in `self.units` under their names, valid where `units["has_model"]`. They
    do not change during one call.
    """

    # Units fitted in one job: about a second's work.
    job_size: ClassVar[int] = 128
    history_type: ClassVar[DTypeLike] = np.float64
    keeps_times: ClassVar[bool] = False

    def __init__(self, settings: F, context: Context, joint: bool = False) -> None:
        super().__init__(settings, context, joint)
        self._delay = min(settings.swap_after, (settings.refit_every or np.iinfo(np.int64).max) - 1)
        # The window stays in the history until the swap, so a request needs no copy of it.
        self._capacity = settings.train_size + self._delay
        self._sensors = self.table("sensors")
        self._sent: dict[str, tuple[Array, Array]] = {}
        self._jobs_made = 0
        self.units.declare("cycle", _CYCLE)
        self.units.declare("has_model", np.bool_)
        self.units.declare("history_times", np.int64, self._capacity if self.keeps_times else 0)
        self._widen(1)

    @abstractmethod
    def layout(self, width: int) -> Layout:
        """The type and shape of each array of a model for `width` fields. Called from the constructor."""

    @abstractmethod
    def fit_window(self, window: Window) -> dict[str, Array]:
        """One unit's model. An array may be smaller than its layout. Raising keeps the old model."""

    def swapped(self, rows: Array) -> None:
        """These units have just got new models, and `recent` ends at the reading before the next to be scored."""

    def recent(self, rows: Array, count: int) -> tuple[Array, Array | None]:
        """The units' last `count` values (unit, reading, field) and times; at most `train_size` + `delay`."""
        return self._cut(rows, self.units["cycle"]["total"][rows], count)

    @property
    def delay(self) -> int:
        """Readings between the end of a training window and the swap."""
        return self._delay

    def judge(self, frame: pl.DataFrame) -> pl.DataFrame:
        if "mailbox" in self.frames:
            frame = stack([self.frames.pop("mailbox"), frame])
        if self.joint:
            self._widen(frame["values"].to_numpy().shape[1])
        rows, sensors = self.units.rows(frame, "life"), self._sensors.rows(frame, "sid")
        if self.context.evict_after is not None:
            # A sensor that returns within this batch must not overtake its own mailbox.
            sensors = self._sensors.find(column(frame, "sid"))
        cycle = self.units["cycle"]
        cycle["key"][rows] = frame["key"].to_numpy()
        np.maximum.at(cycle["width"], rows, frame["width"].to_numpy().astype(np.int32) if self.joint else 1)
        given: list[pl.DataFrame] = []
        while True:
            taken, positions, due = _advance(
                cycle, rows, sensors, self._sensors.size, column(frame, "mark"), column(frame, "restart"),
                self.settings.train_size, self.settings.refit_every or 0, self._delay,
            )  # fmt: skip
            if taken.any() or not given:
                given.append(self._score_taken(frame.filter(taken), rows[taken], positions))
                frame, rows, sensors = frame.filter(~taken), rows[~taken], sensors[~taken]
            if not self._swap(due):
                break
        if frame.height:
            self.frames["mailbox"] = frame
        return stack(given)

    def held_since(self) -> int | None:
        return int(self.frames["mailbox"]["time"].to_numpy().min()) if self.waiting() else None

    def waiting(self) -> int:
        return self.frames["mailbox"].height if "mailbox" in self.frames else 0

    def life(self, row: int) -> str:
        cycle = self.units["cycle"][row]
        if not self.units["has_model"][row]:
            return "warming"
        return "active" if cycle["current"] and cycle["fit"] == IDLE else "retraining"

    def fit_jobs(self, limit: int) -> list[FitJob]:
        cycle = self.units["cycle"]
        wanted = np.flatnonzero(cycle["fit"] == WANTED)
        # Those nearest to their swap first, as their readings are the next to wait.
        slack = cycle["requested_at"][wanted] - cycle["total"][wanted]
        wanted = wanted[np.lexsort((~cycle["urgent"][wanted], slack))][: limit * self.job_size]
        return [self._job(wanted[at : at + self.job_size]) for at in range(0, len(wanted), self.job_size)]

    def fit(self, job: FitJob) -> FitResult:
        values, widths = job.arrays["values"], job.arrays["widths"]
        layout = self.layout(values.shape[2])
        models = {name: np.zeros((len(values), *shape), dtype) for name, (dtype, shape) in layout.items()}
        fitted, error = np.zeros(len(values), np.bool_), None
        for i in range(len(values)):
            own = np.array(values[i, :, : widths[i]] if self.joint else values[i, :, 0], np.float64)
            times = np.array(job.arrays["times"][i]) if self.keeps_times else None
            try:
                for name, array in self.fit_window(Window(own, times, int(job.arrays["seeds"][i]))).items():
                    models[name][(i, *corner(np.asarray(array)[None]))] = array
                fitted[i] = True
            except Exception as failure:  # one sensor's data must not cost the others their models
                error = f"{type(failure).__name__}: {failure}"
        return FitResult(job.node, job.id, {**models, "fitted": fitted}, error)

    def install(self, result: FitResult) -> None:
        if result.id not in self._sent:
            return
        lives, requested_at = self._sent.pop(result.id)
        rows, cycle = self.units.find(lives), self.units["cycle"]
        # A change or an eviction may have overtaken the request.
        awaited = (rows >= 0) & (cycle["fit"][rows] == SENT) if self.units.size else rows >= 0
        awaited[awaited] = cycle["requested_at"][rows[awaited]] == requested_at[awaited]
        fitted = result.arrays.get("fitted", np.zeros(len(rows), np.bool_))
        cycle["fit"][rows[awaited]] = np.where(fitted[awaited], ARRIVED, FAILED)
        if result.error:
            self.log.warning("%d fits failed and keep their old models: %s", (~fitted).sum(), result.error)
        for name, array in result.arrays.items():
            if name != "fitted":
                self.units[f"next_{name}"][rows[awaited]] = 0
                self.units[f"next_{name}"][(rows[awaited], *corner(array))] = array[awaited]

    def restore(self, state: State) -> None:
        super().restore(state)
        fit = self.units["cycle"]["fit"]
        fit[fit == SENT] = WANTED

    def _widen(self, width: int) -> None:
        self.units.declare("history", self.history_type, self._capacity, width)
        for name, (dtype, shape) in self.layout(width).items():
            self.units.declare(name, dtype, *shape)
            self.units.declare(f"next_{name}", dtype, *shape)

    def _score_taken(self, frame: pl.DataFrame, rows: Array, positions: Array) -> pl.DataFrame:
        readings = self.valid_readings(frame, rows)
        scores = self.score(readings)
        values = readings.values if scores.learn is None else scores.learn
        values = values if self.joint else values[:, None]
        # Of a long run of one unit only the last lap of the ring is kept.
        kept = positions >= self.units["cycle"]["total"][readings.rows] - self._capacity
        at = (readings.rows[kept], positions[kept] % self._capacity)
        self.units["history"][(*at, slice(values.shape[1]))] = values[kept]
        if self.keeps_times:
            self.units["history_times"][at] = readings.times[kept]
        return self.verdicts(frame, scores)

    def _swap(self, due: Array) -> bool:
        """Put answered fits into effect. Returns whether there were any."""
        cycle = self.units["cycle"]
        arrived, failed = (due[cycle["fit"][due] == outcome] for outcome in (ARRIVED, FAILED))
        cycle["fit"][arrived] = cycle["fit"][failed] = IDLE
        self.count("fits", len(arrived))
        self.count("failed fits", len(failed))
        if len(arrived):
            for name in self.layout(1):
                self.units[name][arrived] = self.units[f"next_{name}"][arrived]
            self.units["has_model"][arrived] = cycle["current"][arrived] = True
            self.swapped(arrived)
        return bool(len(arrived) or len(failed))

    def _cut(self, rows: Array, ends: Array, count: int) -> tuple[Array, Array | None]:
        at = (rows[:, None], (ends[:, None] + np.arange(-count, 0)) % self._capacity)
        return self.units["history"][at], self.units["history_times"][at] if self.keeps_times else None

    def _job(self, rows: Array) -> FitJob:
        cycle = self.units["cycle"]
        values, times = self._cut(rows, cycle["requested_at"][rows], self.settings.train_size)
        arrays = {
            "values": values,
            "widths": cycle["width"][rows],
            "seeds": cycle["key"][rows] >> np.uint64(33),
        }
        if times is not None:
            arrays["times"] = times
        self._jobs_made += 1
        job_id = f"{self.context.index}-{self._jobs_made}"
        self._sent[job_id] = (self.units["key"][rows], cycle["requested_at"][rows])
        cycle["fit"][rows] = SENT
        return FitJob(self.context.node, job_id, arrays, urgent=bool(cycle["urgent"][rows].any()))


@kernel
def _advance(
    cycles: Array, rows: Array, sensors: Array, sensor_count: int, marks: Array, restart: Array,
    train_size: int, refit_every: int, delay: int,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Take each sensor's readings up to a swap.

    Returns which were taken, the position of each valid one in its unit's life, and the units due for a swap.
    """
    blocked, taken = np.zeros(sensor_count, np.bool_), np.zeros(len(rows), np.bool_)
    listed = np.zeros(len(cycles), np.bool_)
    positions, due = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    valid = waiting = 0
    for i, row in enumerate(rows):
        unit = cycles[row]
        at_swap = unit["fit"] != IDLE and unit["total"] == unit["requested_at"] + delay
        if marks[i] == 0 and at_swap and not listed[row]:
            listed[row] = blocked[sensors[i]] = True
            due[waiting] = row
            waiting += 1
        if blocked[sensors[i]]:
            continue
        taken[i] = True
        if marks[i] != 0:
            continue
        if restart[i]:
            unit["fresh"], unit["fit"], unit["current"] = 0, IDLE, False
        positions[valid] = unit["total"]
        valid += 1
        unit["total"] += 1
        unit["fresh"] += 1
        if unit["fit"] == IDLE and unit["fresh"] >= train_size:
            # Without a schedule, a failed fit is tried again on the next full window.
            period = refit_every or (0 if unit["current"] else train_size)
            if unit["fresh"] == train_size or 0 < period <= unit["total"] - unit["requested_at"]:
                unit["fit"], unit["requested_at"], unit["urgent"] = WANTED, unit["total"], not unit["current"]
    return taken, positions[:valid], due[:waiting]
