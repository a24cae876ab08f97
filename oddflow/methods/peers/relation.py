"""What a member has learnt of how it follows its group's reference: a line, and a correction for each hour."""

import math
from typing import Any

import numpy as np

from oddflow.records.compiled import kernel_helper

# In buckets: until the slope is used, until the member is tested, and how long it remembers.
YOUNG, WARM_UP, MEMORY = 24, 72, 672
# Days that the correction for an hour of the day remembers.
PROFILE_DAYS = 14
# Peers explain a series if they account for this share of its variance, and its changes correlate this much with
# theirs. Without the second, unrelated slow wanders would often seem to agree.
EXPLAINED, IN_STEP = 0.25, 0.25
# For angles, in degrees: what stands in for the standard deviation, and the mean error up to which peers explain one.
ANGLE_SCALE, ANGLE_ERROR = 45.0, 40.0

RELATION = np.dtype(
    [
        ("count", np.int64),
        # Running moments of the reference (x) and of the member (y), and of their changes between buckets.
        *((name, np.float64) for name in ("x", "y", "xx", "yy", "xy", "dxx", "dyy", "dxy")),
        ("error", np.float64),  # the mean absolute residual
        ("profile", np.float32, 24),
        ("days", np.uint8, 24),
    ],
    align=True,
)


@kernel_helper
def is_explained(relation: Any, angle: bool) -> bool:
    if angle:
        return bool(relation.error < ANGLE_ERROR)
    follows = relation.xy > math.sqrt(EXPLAINED * relation.xx) * math.sqrt(relation.yy)
    return bool(follows and relation.dxy > IN_STEP * math.sqrt(relation.dxx) * math.sqrt(relation.dyy))


@kernel_helper
def learn(relation: Any, x: float, y: float, dx: float, dy: float, residual: float, hour: int) -> None:
    """Add a bucket. `hour` is -1 where no correction by the hour is wanted."""
    relation.count += 1
    weight = 1.0 / min(relation.count, MEMORY)
    x, y = x - relation.x, y - relation.y
    relation.x += weight * x
    relation.y += weight * y
    relation.xx = (1 - weight) * (relation.xx + weight * x * x)
    relation.yy = (1 - weight) * (relation.yy + weight * y * y)
    relation.xy = (1 - weight) * (relation.xy + weight * x * y)
    relation.dxx += weight * (dx * dx - relation.dxx)
    relation.dyy += weight * (dy * dy - relation.dyy)
    relation.dxy += weight * (dx * dy - relation.dxy)
    if relation.count > YOUNG:
        relation.error += (abs(residual) - relation.error) / min(relation.count - YOUNG, MEMORY)
        if hour >= 0:
            relation.days[hour] = min(relation.days[hour] + 1, PROFILE_DAYS)
            relation.profile[hour] += min(max(residual, -1e30), 1e30) / (relation.days[hour] + 1)
