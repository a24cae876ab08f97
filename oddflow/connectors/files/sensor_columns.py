"""Finds the columns that say which series a row belongs to.

The sensor is the column with the most telling name, with any other that separates rows of the same time.
Without one it is the file's stem, and files with the same stem get their folders too, as in `valve1/0`.
"""

from collections.abc import Sequence

import polars as pl

from oddflow.connectors.files import names
from oddflow.connectors.files.numbers import Sample
from oddflow.connectors.files.table import TIME

_MAX_CANDIDATES = 10


def within(value: pl.Expr, keys: Sequence[str]) -> pl.Expr:
    return value.over(keys) if keys else value


def find_long_table(samples: dict[str, Sample], has_sensor: bool) -> tuple[str, str] | None:
    """The column that says what was measured and the one that holds the value, if there are such."""
    values = sorted(filter(names.names_values, samples), key=lambda name: -samples[name].number_share)
    # A table with a column of units is a long one, whatever its column of numbers is called.
    if not values and any(
        names.words(name) in ("unit", "units", "uom") and samples[name].cells.n_unique() > 1
        for name in samples
    ):
        values = [name for name in samples if samples[name].is_numeric and not names.names_sensors(name)][-1:]
    texts = [name for name in samples if not samples[name].is_numeric and name not in values]
    fields = [name for name in texts if names.names_fields(name)]
    has_sensor |= any(
        names.names_sensors(name) and not names.names_fields(name, loosely=True) for name in samples
    )
    measured = [
        name
        for name in samples
        if samples[name].is_numeric
        and not names.names_sensors(name)
        and not names.why_no_measurement(name, set())
    ]
    if len(measured) <= 1:
        # With nothing else to name the sensor, a column such as "name" does.
        fields += [
            name
            for name in texts
            if names.names_fields(name, loosely=True)
            and (has_sensor or not names.names_sensors(name))
            and samples[name].cells.n_unique() > 1
        ]
    return (fields[0], values[0]) if fields and values else None


def find_sensor(
    rows: pl.DataFrame, samples: dict[str, Sample], field: str | None, has_values: bool
) -> list[str]:
    """The best-named column, and any others without which different series would be mixed."""
    numeric = sum(sample.is_numeric for sample in samples.values()) + has_values
    candidates = [name for name, sample in samples.items() if _could_identify(rows, sample, numeric)]
    candidates.sort(key=lambda name: (names.sensor_rank(name), name))
    sensor = [name for name in candidates[:1] if names.names_sensors(name)]
    sensor = sensor or [name for name in candidates if field and names.words(name) == "receiver"]
    if TIME in rows:
        rows = rows.drop_nulls(TIME)
        for name in candidates[len(sensor) : _MAX_CANDIDATES]:
            if rows.height and _untangles(rows, [*sensor, *filter(None, [field])], name):
                sensor.insert(0, name)
        if not sensor and numeric > 1:
            return _numbering(rows, [name for name in samples if samples[name].is_numeric], field)
    return sensor


def _numbering(rows: pl.DataFrame, columns: list[str], field: str | None) -> list[str]:
    """A column of numbers, however named, that tells apart the rows of each time with the same few values."""
    keys = [TIME, *filter(None, [field])]
    rows_per_time = rows.height / rows.n_unique(keys) if rows.height else 0
    for name in columns[:_MAX_CANDIDATES] if rows_per_time >= 1.5 else []:
        has_history = rows.height >= 10 * rows_per_time or names.names_sensors(name)
        is_few = rows[name].n_unique() <= 1.5 * rows_per_time
        if has_history and is_few and rows.n_unique([*keys, name]) >= 0.99 * rows.height:
            return [name]
    return []


def _could_identify(rows: pl.DataFrame, sample: Sample, numeric_columns: int) -> bool:
    name = sample.cells.name
    rank, is_id = names.sensor_rank(name), names.why_no_measurement(name, set()) == "id"
    is_named = is_id or names.names_sensors(name)
    if (sample.is_numeric and not is_named) or sample.cells.dtype.is_temporal():
        return False
    cells = rows[name].drop_nulls()
    if len(cells) < (0.5 if is_named else 0.95) * rows.height:
        return False
    repeats = cells.n_unique() * 2 <= len(cells)
    if not sample.is_numeric:
        return rank < names.PLACE or (repeats and not names.names_notes(name))
    # A column "sensor" may as well hold that sensor's readings.
    if sample.number_share == 1 and not sample.cells.cast(pl.String).str.contains(r"^\w+(?:\.0)?$").all():
        return False
    return numeric_columns > 1 and (repeats or (is_id and rank < names.PLACE))


def _untangles(rows: pl.DataFrame, keys: list[str], name: str) -> bool:
    """Whether this column divides what `keys` take for one series into several that run side by side."""
    if rows.select(within(pl.col(name).n_unique(), keys).max()).item() == 1:
        return False
    (repeats, turns), (repeats_left, turns_left) = _disorder(rows, keys), _disorder(rows, [*keys, name])
    if (repeats > 0.05 * rows.height and repeats_left < 0.8 * repeats) or (turns and not turns_left):
        return True
    changes = rows.select(within(pl.col(name).ne_missing(pl.col(name).shift()), keys).mean()).item()
    return names.sensor_rank(name) <= names.PLACE and changes > 0.3


def _disorder(rows: pl.DataFrame, keys: list[str]) -> tuple[int, int]:
    """How often a series repeats a time, and how often its time turns back."""
    step = within(pl.col(TIME).diff(), keys)
    return rows.select(
        repeats=(~pl.struct(TIME, *keys).is_first_distinct()).sum(),
        turns=pl.min_horizontal((step < 0).sum(), (step > 0).sum()),
    ).row(0)
