"""Takes each sensor through its reference window, its slides and its changes."""

import numpy as np

from oddflow.methods.change import histograms, trend, wander
from oddflow.records.compiled import Array, kernel

# Sums of a window's values stay finite in single precision.
LARGEST = 1e30
# A first value this many times one of the next few would cost all later ones their digits: begin again.
WILD, FIRST_FEW = 1e3, 8


@kernel
def _take_reference(
    sensor: np.void, window: Array, width: int, axes: Array, components: Array,
    bins: Array, reference: Array, current: Array, distances: Array,
) -> None:  # fmt: skip
    size, most = window.shape[1], current.shape[1]
    histograms.find_axes(window, width, axes)
    for c in range(histograms.axis_count(width)):
        histograms.find_bins(window, width, axes[c], components[c], most)
        for i in range(size):
            bins[c, i] = 0
        for j in range(most):
            current[c, j] = size if j == 0 else 0
    histograms.sort_in(
        window, width, axes, components, bins, current, sensor["count"] - size, sensor["count"]
    )
    for c in range(histograms.axis_count(width)):
        for j in range(most):
            reference[c, j] = current[c, j]
    sensor["chance"], sensor["suspect"] = (
        histograms.chance_distance(reference, components, width, size),
        False,
    )
    trend.start(sensor, distances)


@kernel
def find_changes(
    all_rules: Array, logs: Array, sensors: Array, fields: Array, windows: Array, axes: Array,
    components: Array, bins: Array, references: Array, currents: Array, distances: Array,
    rows: Array, times: Array, values: Array, widths: Array, marks: Array,
) -> Array:  # fmt: skip
    """For each reading the distance if a change was found at it, and otherwise NaN."""
    rules, size = all_rules[0], windows.shape[2]
    found = np.full(len(rows), np.nan)
    for i in range(len(rows)):
        if marks[i]:
            continue
        row, width = rows[i], widths[i]
        sensor = sensors[row]
        if sensor["count"] < FIRST_FEW:
            for f in range(width):
                if abs(fields[row, f]["origin"]) > WILD * abs(values[i, f]):
                    sensor["count"] = 0
        if sensor["count"] == 0:
            for f in range(width):
                fields[row, f]["origin"] = values[i, f]
        wander.note_time(sensor, times[i])
        at = sensor["count"] % size
        for f in range(width):
            windows[row, f, at] = min(max(values[i, f] - fields[row, f]["origin"], -LARGEST), LARGEST)
        sensor["count"] += 1
        if sensor["count"] < size:
            continue
        if at + 1 == size and wander.spoiled(sensor):
            sensor["count"] = size
        count = sensor["count"]
        steady = wander.steady(sensor, size) or not rules["allow_wander"]
        changed = False
        if count == size:
            _take_reference(
                sensor, windows[row], width, axes[row], components[row],
                bins[row], references[row], currents[row], distances[row],
            )  # fmt: skip
        elif (count - size) % rules["slide"] == 0:
            histograms.sort_in(
                windows[row], width, axes[row], components[row], bins[row], currents[row],
                count - rules["slide"], count,
            )  # fmt: skip
            distance = histograms.ikl(references[row], currents[row], components[row], width, logs)
            trend.record(sensor, distances[row], distance)
            if histograms.beyond_chance(distance, sensor["chance"], size):
                sensor["suspect"] = sensor["suspect"] or trend.fires(rules, sensor, distances[row])
            elif steady:
                sensor["suspect"] = False
            if sensor["suspect"] and steady:
                changed = histograms.lasts(references[row], currents[row], bins[row], width, count, logs)
        if rules["allow_wander"] and (at + 1) * wander.REVIEWS % size < wander.REVIEWS:
            changed = wander.review(sensor, fields[row], windows[row], width, times[i]) or changed
        if changed and sensor["suspect"]:
            found[i] = sensor["distance"]
            sensor["count"], sensor["suspect"] = 0, False
    return found
