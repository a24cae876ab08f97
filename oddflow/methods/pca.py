"""`detect.pca`: the Mahalanobis distance from the training window, along its principal components.

Tran et al. (2019) report the top 5% of each window, afterwards. Here each reading is judged as it comes,
against the distance that one normal reading in 100,000 passes, or 1.5 times the training window's 99th
percentile if that is larger. `field` is the one whose correction would shorten the distance most, and
`expected` is its value given the others. The `kind` is `pattern` if that value is ordinary by itself.

These hold for `detect.ocsvm` too. Far values that come in at most three runs are left out of the fit. One
step of a coarse field is no outlier, and a constant field may move by about 1% of its value. With
`allow_wander`, a component that moves slowly gets up to three times its spread, and the centre follows it
with a time constant of `train_size` / 4.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from oddflow.methods.detector import Readings, Scores
from oddflow.methods.fitted import FittedDetector, Layout, Window
from oddflow.node.base import Context
from oddflow.records.compiled import Array, kernel
from oddflow.records.kinds import Mark
from oddflow.specs.classic import ClassicSettings, PcaSettings

E = TypeVar("E", bound=ClassicSettings)

# The share of independent normal readings that lie beyond the limit.
FALSE_ALARMS = 1e-5
# On heavier tails the limit is this many times the distance that this share of the training readings stay within.
MARGIN, USUAL_SHARE = 1.5, 0.99
# Readings this many times the middle 80% away from it are faults, if they come in no more than a few runs.
FENCE, FEW_RUNS = 2.0, 3
# A constant field is given this share of its value as its spread, and zero the second.
CONSTANT_SPREAD, LEAST_SPREAD = 0.002, 1e-9
# Of a component, where a field has 1: exact copies of a field may differ by a hundredth of its spread.
LEAST_VARIANCE = 1e-4
# A component that only wanders has this many times the spread that one window shows.
WANDER = 3.0
# Above this slowness a component wanders, and the centre follows it with a time constant of this part of the window.
SLOW, FOLLOWS = 0.3, 4
# Whitened values are cut here, so that their squares stay finite.
FARTHEST = 1e12

_SPIKE, _PATTERN = int(Mark.SPIKE), int(Mark.PATTERN)


@dataclass(frozen=True)
class Ellipsoid:
    centre: Array
    spread: Array  # of each field
    whitening: Array  # a row per component: the weights of the fields that give it unit variance
    pace: Array  # of each component: the share of the way that the centre moves towards a reading
    limit: float  # the distance at which the score is 1
    points: Array  # the training readings without their faults, whitened

    def arrays(self) -> dict[str, Array]:
        return {name: np.asarray(value) for name, value in vars(self).items() if name != "points"}


def fit_ellipsoid(values: Array, allow_wander: bool = True) -> Ellipsoid:
    from scipy.special import fdtri

    values = _without_faults(values)
    count, width = values.shape
    centre = values[0] + (values - values[0]).mean(axis=0)  # exact for a constant field
    resolution = _resolution(values)
    spread = np.maximum((values - centre).std(axis=0), resolution)
    scaled = (values - centre) / spread
    axes = _principal_axes(scaled)
    projected = scaled @ axes.T
    slowness = _slowness(projected) * allow_wander
    variance = projected.var(axis=0, ddof=1) * (1 + (WANDER - 1) * slowness**2) ** 2
    variance = np.maximum(variance, axes**2 @ (resolution / spread) ** 2 + LEAST_VARIANCE)
    points = projected / np.sqrt(variance)
    # Hotelling's distribution, as the mean and the covariance are estimates.
    freedom = max(count - width, 5)
    normal = math.sqrt(width * (count + 1) / freedom * fdtri(width, freedom, 1 - FALSE_ALARMS))
    limit = max(normal, MARGIN * np.quantile(np.linalg.norm(points, axis=1), USUAL_SHARE))
    pace = (slowness > 0) * FOLLOWS / count
    return Ellipsoid(centre, spread, axes / np.sqrt(variance)[:, None] / spread, pace, limit, points)


def _principal_axes(scaled: Array) -> Array:
    """A row per component. A constant field is a component of its own."""
    from sklearn.decomposition import PCA

    axes, varying = np.eye(scaled.shape[1]), np.flatnonzero(scaled.any(axis=0))
    if len(varying) > 1:
        # Rows of zeros leave the axes as they are, and give a short window as many components as fields.
        padded = np.pad(scaled[:, varying], ((0, len(varying)), (0, 0)))
        axes[np.ix_(varying, varying)] = PCA(svd_solver="covariance_eigh").fit(padded).components_
    return axes


def _without_faults(values: Array) -> Array:
    """Far values that keep coming back are how the sensor behaves, and stay."""
    low, high = np.quantile(values, [0.1, 0.9], axis=0)
    reach = FENCE * (high - low)
    far = ((values < low - reach) | (values > high + reach)) & (reach > 0)
    runs = far[0] + (far[1:] & ~far[:-1]).sum(axis=0)
    faulty = (far & (runs <= FEW_RUNS)).any(axis=1)
    return values[~faulty] if faulty.mean() < 0.5 else values


def _resolution(values: Array) -> Array:
    """Half of each field's smallest step: one step of a coarse sensor is no outlier."""
    steps = np.diff(np.sort(values, axis=0), axis=0)
    smallest = np.where(steps > 0, steps, np.inf).min(axis=0)
    constant = np.maximum(CONSTANT_SPREAD * np.abs(values[0]), LEAST_SPREAD)
    return np.where(np.isfinite(smallest), np.maximum(smallest / 2, 1e-100), constant)


def _slowness(projected: Array) -> Array:
    """The correlation of nearby readings. A window of a slow component shows too little of its range."""
    lag = max(len(projected) // 50, 1)
    apart = np.mean((projected[lag:] - projected[:-lag]) ** 2, axis=0) / 2
    variance = projected.var(axis=0)
    likeness = 1 - np.divide(apart, variance, out=np.ones_like(apart), where=variance > 0)
    return np.where(likeness > SLOW, likeness, 0.0)


class EllipsoidDetector(FittedDetector[E]):
    """Scores by Mahalanobis distance. Along components that wander, the centre slowly follows the readings."""

    def __init__(self, settings: E, context: Context) -> None:
        super().__init__(settings, context, joint=True)
        self.units.declare("followed", np.float64, 1)

    def layout(self, width: int) -> Layout:
        shapes = {
            "centre": (width,),
            "spread": (width,),
            "whitening": (width, width),
            "pace": (width,),
            "limit": (),
        }
        return {name: (np.float64, shape) for name, shape in shapes.items()}

    def swapped(self, rows: Array) -> None:
        self.units["followed"][rows] = 0

    def whiten(self, readings: Readings) -> tuple[Scores, Array]:
        """The scores, and the whitened readings."""
        units, scores = self.units, Scores.blank(len(readings))
        units.declare("followed", np.float64, readings.values.shape[1])
        scores.slots = np.zeros(len(readings), np.int64)
        whitened = _score(
            units["has_model"], units["centre"], units["spread"], units["whitening"], units["limit"],
            units["pace"], units["followed"], readings.rows, readings.values, readings.widths, readings.sensitivity,
            scores.score, scores.expected, scores.lower, scores.upper, scores.marks, scores.slots,
        )  # fmt: skip
        return scores, whitened


class PcaDetector(EllipsoidDetector[PcaSettings]):
    job_size = 512

    def fit_window(self, window: Window) -> dict[str, Array]:
        return fit_ellipsoid(window.values, self.settings.allow_wander).arrays()

    def score(self, readings: Readings) -> Scores:
        return self.whiten(readings)[0]


@kernel
def _score(
    has_model: Array, centres: Array, spreads: Array, whitenings: Array, limits: Array, paces: Array, followed: Array,
    rows: Array, values: Array, widths: Array, sensitivity: Array,
    score: Array, expected: Array, lower: Array, upper: Array, marks: Array, slots: Array,
) -> Array:  # fmt: skip
    whitened = np.zeros(values.shape)
    for i, row in enumerate(rows):
        if not has_model[row]:
            continue
        width, squared = widths[i], 0.0
        for c in range(width):
            along = 0.0
            for f in range(width):
                along += whitenings[row, c, f] * (values[i, f] - centres[row, f])
            along -= followed[row, c]
            followed[row, c] += paces[row, c] * min(max(along, -limits[row]), limits[row])
            whitened[i, c] = along
            squared += min(abs(along), FARTHEST) ** 2
        # The largest contributor is the field whose correction would shorten the distance most.
        largest, slot, error, precision = -1.0, 0, 0.0, 1.0
        for f in range(width):
            pull = own = 0.0
            for c in range(width):
                pull += whitenings[row, c, f] * whitened[i, c]
                own += whitenings[row, c, f] ** 2
            gain = abs(pull) / math.sqrt(own)
            if gain > largest:
                largest, slot, error, precision = gain, f, pull / own, own
        limit = limits[row] / sensitivity[i]
        rest = max(squared - min(largest, FARTHEST) ** 2, 0.0)
        reach = math.sqrt(max(limit**2 - rest, 0.0) / precision)
        score[i], slots[i] = math.sqrt(squared) / limit, slot
        expected[i] = values[i, slot] - error
        lower[i], upper[i] = expected[i] - reach, expected[i] + reach
        ordinary = abs(values[i, slot] - centres[row, slot]) < 3 * spreads[row, slot]
        marks[i] = _PATTERN if ordinary else _SPIKE
    return whitened
