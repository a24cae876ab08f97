"""Works out what each column of a file means."""

import re
from collections.abc import Iterable
from functools import partial

import polars as pl

from oddflow.connectors.files import names, numbers
from oddflow.connectors.files.numbers import NumberStyle
from oddflow.connectors.files.table import LINE, Format, Unreadable
from oddflow.connectors.files.time_columns import find_time
from oddflow.errors import suggestion
from oddflow.records.keys import matches
from oddflow.specs.files import FileIn

MEASUREMENT = "_measurement"
_TIME = "\0time"
_UNRANKED = 9


def fitting(candidates: Iterable[str], patterns: list[str]) -> list[str]:
    """The names that fit any pattern, whatever their case."""
    if not patterns:
        return []
    frame = pl.DataFrame({"name": list(candidates)}, {"name": pl.String})
    return frame.filter(fits(pl.col("name"), patterns))["name"].to_list()


def fits(name: pl.Expr, patterns: list[str]) -> pl.Expr:
    return matches(name.str.to_lowercase(), [pattern.lower() for pattern in patterns])


class Layout:
    """The roles of a file's columns, judged from its settings and from sample rows.

    A wide table has a column per measurement. A long one has a `field` column that says what the one
    measurement in `styles` is.
    """

    def __init__(self, rows: pl.DataFrame, is_whole: bool, file: Format, settings: FileIn) -> None:
        self._settings = settings
        self._file = file
        self._columns = [name for name in rows.columns if name != LINE]
        self._words = set(map(names.words, self._columns))
        self.styles: dict[str, NumberStyle] = {}
        self.left_out = dict.fromkeys(fitting(self._columns, settings.ignore), "ignored")
        self.field: str | None = None

        samples = {
            name: numbers.spread_sample(rows[name]) for name in self._columns if name not in self.left_out
        }
        marks = [numbers.decimal_evidence(cells.head(100)) for cells in samples.values()]
        self._usual_mark = max(",.", key=marks.count) if any(marks) else None
        chosen_sensor = self._resolve("sensor", settings.sensor)
        self.time = find_time(
            rows,
            {name: cells for name, cells in samples.items() if name not in (chosen_sensor or [])},
            self._resolve("time", settings.time),
            settings.date_order,
        )
        if self.time:
            rows = rows.with_columns(self.time.parse(rows, "UTC")["time"].alias(_TIME))
        self.is_influx = bool(file.tags) or MEASUREMENT in samples or {"_field", "_value"} <= set(samples)
        taken = {*(self.time.names if self.time else []), *(chosen_sensor or []), *file.tags, MEASUREMENT}
        free = {name: cells for name, cells in samples.items() if name not in taken and len(cells)}
        shares = {name: _number_share(cells) for name, cells in free.items()}

        value = self._find_long_table(free, shares, has_sensor=bool(chosen_sensor))
        free.pop(self.field or "", None)
        self.uses_tags = chosen_sensor is None and (bool(file.tags) or self.is_influx)
        if self.uses_tags and not file.tags:
            file.tags += [name for name in free if shares[name] < 0.5 and not re.match("_|result$", name)]
        if self.uses_tags:
            self.sensor = sorted(file.tags)
        elif chosen_sensor is None:
            self.sensor = self._find_sensor(
                rows, {name: free[name] for name in free if name != value}, shares
            )
        else:
            self.sensor = chosen_sensor
        if value:
            self.styles[value] = self._style(samples[value])
            self.left_out |= {name: "unused" for name in free if name not in (value, *self.sensor)}
        else:
            self.admit(rows)
            if not settings.fields:
                self._leave_out_by_content(rows, is_whole)
        # Rows that carry their own direction of time, for the hour that clocks repeat.
        steps = (
            rows.select(self._by_series(pl.col(_TIME).diff())).to_series() if self.time else pl.Series([0])
        )
        self.newest_first = (steps < 0).sum() > (steps > 0).sum()

    def admit(self, rows: pl.DataFrame) -> None:
        """Judges the columns of a wide table that have their first cells in these rows."""
        if self.field:
            return
        known = {LINE, MEASUREMENT, *self.styles, *self.left_out, *self.sensor}
        known |= {*(self.time.names if self.time else []), *(self._file.tags if self.uses_tags else [])}
        new = [name for name in rows.columns if name not in known and not name.startswith("\0")]
        wanted = self._settings.fields
        asked, ignored = set(fitting(new, wanted or [])), set(fitting(new, self._settings.ignore))
        for name in new:
            sample = numbers.spread_sample(rows[name])
            if name in ignored or (wanted and name not in asked):
                self.left_out[name] = "ignored" if name in ignored else "not asked for"
            elif wanted and not any("*" in pattern for pattern in wanted):
                if len(sample):
                    self.styles[name] = self._style(sample)
            elif reason := names.why_no_measurement(name, self._words):
                self.left_out[name] = reason
            elif len(sample) and _number_share(sample) < (0.01 if names.names_values(name) else 0.3):
                self.left_out[name] = "text" if sample.dtype == pl.String else "time"
            elif len(sample):
                self.styles[name] = self._style(sample)

    def _style(self, sample: pl.Series) -> NumberStyle:
        chosen = {"point": ".", "comma": ",", None: None}[self._settings.decimal]
        return numbers.find_style(sample, chosen, self._usual_mark, self._file.separator)

    def _resolve(self, setting: str, given: list[str] | None) -> list[str] | None:
        if given is None:
            return None
        if len(given) == 1 and given[0] not in self._columns:
            given = [part.strip() for part in given[0].split(",")]
        found = []
        for name in given:
            alike = [column for column in self._columns if names.words(column) == names.words(name)]
            if not alike:
                raise Unreadable(
                    f"`{setting}` names the column {name!r}, but its columns are "
                    f"{listed(self._columns)}.{suggestion(name, self._columns)}"
                )
            found.append(name if name in alike else alike[0])
        return found

    def _find_long_table(
        self, free: dict[str, pl.Series], shares: dict[str, float], has_sensor: bool
    ) -> str | None:
        """Sets `field`, and gives the value column, if this is a long table."""
        if {"_field", "_value"} <= set(self._columns):
            self.field = "_field"
            return "_value"
        values = sorted((name for name in free if names.names_values(name)), key=lambda name: -shares[name])
        texts = [name for name in free if shares[name] < 0.5 and name not in values]
        has_sensor |= any(
            names.sensor_rank(name) is not None and not names.names_fields(name, loosely=True)
            for name in free
        )
        numeric = [name for name in free if shares[name] >= 0.5 and not names.why_no_measurement(name, set())]
        loose = [
            name
            for name in texts
            if names.names_fields(name, loosely=True)
            and (has_sensor or names.sensor_rank(name) is None)
            and free[name].n_unique() > 1
            and len(set(numeric) - {name for name in numeric if names.sensor_rank(name) is not None}) <= 1
        ]
        fields = [name for name in texts if names.names_fields(name)] + loose
        asks_for_columns = set(fitting(free, self._settings.fields or [])) - set(values[:1])
        if (
            not values
            or not fields
            or (asks_for_columns and not fitting(free[fields[0]], self._settings.fields or []))
        ):
            return None
        self.field = fields[0]
        return values[0]

    def _find_sensor(
        self, rows: pl.DataFrame, free: dict[str, pl.Series], shares: dict[str, float]
    ) -> list[str]:
        """The best-named column, and any others without which different series would be mixed."""

        def rank(name: str) -> int:
            found = names.sensor_rank(name)
            return _UNRANKED if found is None else found

        def could_identify(name: str) -> bool:
            cells = rows[name].drop_nulls()
            is_id = rank(name) < _UNRANKED or names.why_no_measurement(name, set()) == "id"
            if name in fitting([name], self._settings.fields or []) or cells.dtype.is_temporal():
                return False
            if len(cells) < (0.5 if is_id else 0.95) * rows.height:
                return False
            if shares[name] < 0.5:
                return rank(name) < 3 or (cells.n_unique() * 2 <= len(cells) and not names.names_notes(name))
            # A column "sensor" may as well hold that sensor's readings.
            whole = free[name].cast(pl.String).str.contains(r"^[0-9]+(?:\.0)?$").all() or shares[name] < 1
            certain = rank(name) < 3 and names.why_no_measurement(name, set()) == "id"
            has_others = any(shares[other] >= 0.5 for other in shares if other != name)
            return is_id and whole and has_others and (certain or cells.n_unique() * 2 <= len(cells))

        candidates = sorted(filter(could_identify, free), key=lambda name: (rank(name), name))
        self.sensor = [name for name in candidates[:1] if rank(name) < _UNRANKED]
        if self.time:
            disorder = partial(self._disorder, rows)
            for name in candidates[len(self.sensor) :][:10]:
                (repeats, returns), (repeats_left, returns_left) = disorder([]), disorder([name])
                splits = rows.select(self._by_series(pl.col(name).n_unique()).max()).item() > 1
                mixed = repeats > 0.05 * rows.height and repeats_left < 0.8 * repeats
                changes = rows.select(
                    self._by_series(pl.col(name).ne_missing(pl.col(name).shift())).mean()
                ).item()
                if splits and (mixed or (returns and not returns_left) or (rank(name) < 4 and changes > 0.3)):
                    self.sensor.insert(0, name)
        return self.sensor

    def _by_series(self, value: pl.Expr, more: Iterable[str] = ()) -> pl.Expr:
        keys = [*self.sensor, *filter(None, [self.field]), *more]
        return value.over(keys) if keys else value

    def _disorder(self, rows: pl.DataFrame, more: list[str]) -> tuple[int, int]:
        """How often a series repeats a time, and how often its time turns back."""
        step = self._by_series(pl.col(_TIME).diff(), more)
        return (
            rows.drop_nulls(_TIME)
            .select(
                repeats=(~self._by_series(pl.col(_TIME).is_first_distinct(), more)).sum(),
                returns=pl.min_horizontal((step < 0).sum(), (step > 0).sum()),
            )
            .row(0)
        )

    def _leave_out_by_content(self, rows: pl.DataFrame, is_whole: bool) -> None:
        """Finds counters, and numbers that describe a sensor, such as its altitude."""
        sensors = rows.n_unique(self.sensor) if self.sensor and rows.height else 1
        for name, style in list(self.styles.items()):
            is_height = names.words(name) in ("altitude", "elevation", "alt") or names.sensor_rank(name) == 3
            may_describe = is_height or (is_whole and sensors > 1 and rows.height >= 100 * sensors)
            if len(self.styles) == 1 or not (may_describe or names.may_name_a_counter(name)):
                continue
            values = rows.select(*self.sensor, style.parse(rows[name]).alias(name)).drop_nulls(name)
            steps = values.select(self._by_series(pl.col(name).diff())).to_series().drop_nulls()
            counted = max((steps.abs() == 1).sum(), (values[name].diff().abs() == 1).sum())
            onwards = max((steps > 0).sum(), (steps < 0).sum())
            if names.may_name_a_counter(name) and min(counted, onwards) > 0.9 * len(steps) > 0:
                self.left_out[name] = "counter"
            elif (
                may_describe
                and len(steps)
                and (steps == 0).all()
                and (is_height or values[name].n_unique() > 1)
            ):
                self.left_out[name] = "fixed for each sensor"
            else:
                continue
            del self.styles[name]


def _number_share(sample: pl.Series) -> float:
    sample = sample.gather_every(1 + len(sample) // 500)
    style = numbers.find_style(sample, ".", None, "")
    return style.parse(sample).count() / len(sample)


def listed(items: list[str], limit: int = 12) -> str:
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(repr(item) if "," in item else item for item in items[:limit]) + more
