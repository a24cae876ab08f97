"""`detect.ocsvm`: a one-class SVM with a Gaussian kernel, on whitened readings.

The SVM's decision value sinks to a constant away from the data, so the score is built on `depth`, the root of
minus the logarithm of the kernel sum. That orders readings in the same way, and grows like a distance. The
score reaches 1 at a margin beyond the boundary, which alone would flag `nu` of all readings. The training
window is thinned until the model fits in `support_vectors`. `field`, `expected` and the band are those of
PCA, with the band adjusted to agree with the verdict.
"""

import math

import numpy as np

from oddflow.methods.detector import Readings, Scores
from oddflow.methods.fitted import Layout, Window
from oddflow.methods.pca import FARTHEST, EllipsoidDetector, fit_ellipsoid
from oddflow.records.compiled import Array, kernel
from oddflow.specs.classic import OcsvmSettings

# The boundary leaves `nu` of normal readings outside. An outlier lies this much deeper, for one field.
MARGIN = 1.7
# At least `nu` of the training readings become support vectors. They may take this share of the room.
ROOM = 0.75
MOST_POINTS = 5000


class OcsvmDetector(EllipsoidDetector[OcsvmSettings]):
    def layout(self, width: int) -> Layout:
        most = self.settings.support_vectors
        return super().layout(width) | {
            "vectors": (np.float32, (most, width)),
            "weights": (np.float32, (most,)),  # they sum to 1; zeros follow the last
            "gamma": (np.float64, ()),
            "depths": (np.float64, (2,)),  # at which the score is 0 and 1
        }

    def fit_window(self, window: Window) -> dict[str, Array]:
        from sklearn.svm import OneClassSVM

        settings, ellipsoid = self.settings, fit_ellipsoid(window.values, self.settings.allow_wander)
        count, width = ellipsoid.points.shape
        points = _thinned(
            ellipsoid.points, min(count, int(ROOM * settings.support_vectors / settings.nu), MOST_POINTS)
        )
        gamma = settings.gamma / width
        while (
            len((svm := OneClassSVM(nu=settings.nu, gamma=gamma).fit(points)).support_)
            > settings.support_vectors
        ):
            # A smoother boundary on fewer points needs fewer vectors.
            gamma, points = gamma * 0.7, _thinned(points, len(points) * 9 // 10)
        total = svm.dual_coef_.sum()
        sums = np.array([svm.score_samples(points).max(), svm.offset_[0]])
        depths = np.sqrt(np.maximum(-np.log(sums / total), 0.0))
        depths[1] += MARGIN / math.sqrt(width)
        return ellipsoid.arrays() | {
            "vectors": svm.support_vectors_,
            "weights": svm.dual_coef_[0] / total,
            "gamma": np.array(gamma),
            "depths": depths,
        }

    def score(self, readings: Readings) -> Scores:
        units = self.units
        scores, whitened = self.whiten(readings)
        scores.score = readings.sensitivity * _score(
            units["has_model"], units["vectors"], units["weights"], units["gamma"], units["depths"],
            readings.rows, whitened, readings.widths,
        )  # fmt: skip
        # The ellipsoid gives the band. Where it disagrees with the SVM, it is moved to the right side of the value.
        value = readings.values[np.arange(len(readings)), scores.slots]
        wrong = np.flatnonzero((scores.score > 1) != ((value < scores.lower) | (value > scores.upper)))
        expected = scores.expected[wrong]
        reach = np.abs(value[wrong] - expected) / np.maximum(scores.score[wrong], 0.5)
        scores.lower[wrong], scores.upper[wrong] = expected - reach, expected + reach
        return scores


def _thinned(points: Array, count: int) -> Array:
    """Drawn at random, as a stride could fall in step with a cycle."""
    if count >= len(points):
        return points
    return points[np.sort(np.random.default_rng(0).choice(len(points), count, replace=False))]


@kernel
def _score(
    has_model: Array, vectors: Array, weights: Array, gammas: Array, depths: Array,
    rows: Array, whitened: Array, widths: Array,
) -> Array:  # fmt: skip
    scores, exponents = np.full(len(rows), np.nan), np.empty(weights.shape[1])
    for i, row in enumerate(rows):
        if not has_model[row]:
            continue
        count, nearest = 0, np.inf
        while count < len(exponents) and weights[row, count] > 0:
            squared = 0.0
            for c in range(widths[i]):
                squared += min(abs(whitened[i, c] - vectors[row, count, c]), FARTHEST) ** 2
            exponents[count] = gammas[row] * squared
            nearest = min(nearest, exponents[count])
            count += 1
        # Relative to the nearest vector, or the sum would be zero far from the data.
        total = 0.0
        for j in range(count):
            total += weights[row, j] * math.exp(nearest - exponents[j])
        depth = math.sqrt(max(nearest - math.log(total), 0.0))
        scores[i] = max(depth - depths[row, 0], 0.0) / (depths[row, 1] - depths[row, 0])
    return scores
