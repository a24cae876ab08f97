"""With `joint`: one verdict for all the fields of a reading, which may also have stopped agreeing with each other."""

import numpy as np

from oddflow.methods.auto import severity
from oddflow.methods.auto.batches import Outputs
from oddflow.methods.auto.parameters import FORECAST
from oddflow.methods.auto.relations import forget_relations, judge_field, learn_relations
from oddflow.methods.auto.verdict import PATTERN
from oddflow.records.compiled import Array, kernel

# Sensors are kept with others of about their width, so that one with many fields does not widen the state of all.
WIDTHS = (4, 8, 16, 32, 64)


@kernel
def worst_fields(starts: Array, widths: Array, scores: Array) -> Array:
    """The place of each reading's highest score. A reading's fields lie side by side from its start."""
    worst = starts.copy()
    for i in range(len(starts)):
        for place in range(starts[i] + 1, starts[i] + widths[i]):
            if not scores[place] <= scores[worst[i]] and not np.isnan(scores[place]):
                worst[i] = place
    return worst


@kernel
def judge_relations(
    fields: Array, covariance: Array, precision: Array, rows: Array, readings: Array,
    starts: Array, widths: Array, sensitivity: Array, restarts: Array, learning: Array, holds_start: bool,
    views: Array, values: Array, scaled: Array, outputs: Outputs, worst: Array,
) -> None:  # fmt: skip
    """Where a relation is broken and no field is an outlier by itself, give the verdict to the field to blame."""
    for index, i in enumerate(readings):
        row, start, width = rows[index], starts[i], widths[i]
        if np.isnan(scaled[start, 0]):
            continue
        own = fields[row]
        if restarts[i]:
            forget_relations(own, width)
        for slot in range(width):
            own[slot].value = scaled[start + slot, 0]

        # A broken relation shows in each of its fields: blame the one that is also the oddest by itself.
        broken, blame, blamed, reach = 0.0, 0.0, start, 0.0
        for slot in range(width):
            score, limit = judge_field(own, precision[row], width, slot, scaled[start + slot, 2])
            broken = max(broken, score)
            if score * (1 + outputs.score[start + slot]) > blame:
                blame, blamed, reach = score * (1 + outputs.score[start + slot]), start + slot, limit
        if learning[i] or not holds_start or not own[0].ready:
            learn_relations(own, covariance[row], precision[row], width, broken, views[FORECAST])
        broken *= sensitivity[i]
        own[0].run = own[0].run + 1 if broken > 1 else 0
        if broken > 1 >= outputs.score[worst[i]]:
            unit, worst[i] = scaled[blamed, 1], blamed
            expected = values[blamed] - own[blamed - start].residual * unit
            reach *= unit / sensitivity[i]
            outputs.expected[blamed], outputs.marks[blamed] = expected, PATTERN
            outputs.lower[blamed], outputs.upper[blamed] = expected - reach, expected + reach
        if broken > outputs.score[worst[i]]:
            outputs.score[worst[i]] = broken
        for place in range(start, start + width):
            if outputs.score[place] > 1:
                outputs.severities[worst[i]] = max(outputs.severities[worst[i]], outputs.severities[place])
            outputs.holds[worst[i]] |= outputs.holds[place]
        if own[0].run >= severity.LASTING:
            outputs.severities[worst[i]] = max(outputs.severities[worst[i]], severity.WARNING)
