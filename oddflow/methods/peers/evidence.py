"""The slow test: cumulative sums (CUSUM) of a member's residual, for too high, too low, and more or less gain."""

from typing import Any

import numpy as np

from oddflow.records.compiled import kernel_helper

# All in units of the member's usual residual. A bucket counts for at most `CLIP`, and only beyond the slack, so
# that a fault must last: `ALARM / (CLIP - SLACK)` buckets at the least.
CLIP, SLACK, GAIN_SLACK = 3.0, 0.75, 0.6
ALARM = 36.0
# Above this a member is left out of the reference; back below it, a fault is over.
SUSPECT = 12.0
# Up to here the evidence is chance, and a fault has not begun.
CHANCE = 1.0
# Buckets that the size of a fault is averaged over, and between two descriptions of it.
RECENT = 24

EVIDENCE = np.dtype(
    [
        ("sums", np.float64, 4),
        *((name, np.float64) for name in ("most", "size")),
        *((name, np.int64) for name in ("since", "untold")),
        # Since then, the sums of products of: 1, the expected value from its mean, days passed, and the residual.
        ("products", np.float64, (4, 4)),
        ("faulty", np.bool_),
    ],
    align=True,
)


@kernel_helper
def weigh(evidence: Any, residual: float, position: float) -> None:
    """Add a bucket. `position` is where the expected value lies in the member's range, in standard deviations."""
    evidence.size += (min(abs(residual), 100.0) - evidence.size) / RECENT
    residual, position = min(max(residual, -CLIP), CLIP), min(max(position, -1.5), 1.5)
    evidence.most = 0.0
    for test in range(4):
        signed = residual if test % 2 else -residual
        step = signed - SLACK if test < 2 else signed * position - GAIN_SLACK * abs(position)
        evidence.sums[test] = min(max(evidence.sums[test] + step, 0.0), ALARM)
        evidence.most = max(evidence.most, evidence.sums[test])
    evidence.faulty = evidence.most >= (SUSPECT if evidence.faulty else ALARM)


@kernel_helper
def remember(evidence: Any, afresh: bool, swing: float, days: float, residual: float) -> None:
    """Keep what is needed to say later what kind of fault this is."""
    terms = (1.0, swing, days, residual)
    for i in range(4):
        for j in range(4):
            evidence.products[i, j] = terms[i] * terms[j] + (0.0 if afresh else evidence.products[i, j])


@kernel_helper
def score_of(evidence: Any) -> float:
    """Below 1, how near the member is to an alarm; above, 1 plus the size of its fault."""
    return float(1.001 + evidence.size if evidence.faulty else evidence.most / ALARM)
