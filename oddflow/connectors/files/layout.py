"""Works out what each column of a file means.

A table is long if one column names what was measured (`field`, `variable`, `parameter`) and another holds the
`value`. Otherwise every column of numbers is a field, except for a second clock, ids, row counters,
coordinates, labels, quality flags (`temp_qual`), corrected copies (`temp_cor` beside `temp`), and an
altitude, location number or 0/1 mark that never changes for a sensor.
"""

import re

import polars as pl

from oddflow.connectors.files import names
from oddflow.connectors.files.clocks import repeats_the_time
from oddflow.connectors.files.numbers import NumberStyle, Sample
from oddflow.connectors.files.sensor_columns import find_long_table, find_sensor, within
from oddflow.connectors.files.table import LINE, TIME, Format
from oddflow.connectors.files.time_columns import find_time
from oddflow.records.keys import join_key
from oddflow.specs.files import FileIn

MEASUREMENT = "_measurement"


class Layout:
    """The roles of a file's columns, judged from the settings and from sample rows.

    A wide table has a column per measurement, each in `styles`. A long one has a single such column, and a
    `field` column that says what was measured.
    """

    def __init__(self, rows: pl.DataFrame, is_whole: bool, file: Format, settings: FileIn) -> None:
        self._settings = settings
        self._file = file
        self._columns = [name for name in rows.columns if name != LINE]
        self.styles: dict[str, NumberStyle] = {}
        self.left_out = dict.fromkeys(names.fitting(self._columns, settings.ignore), "ignored")
        samples = {name: Sample(rows[name]) for name in self._columns if name not in self.left_out}
        marks = [sample.decimal for sample in samples.values()]
        self._usual_mark = max(".,", key=marks.count) if any(marks) else None

        sensor = self._named("sensor", settings.sensor)
        free = {
            name: sample
            for name, sample in samples.items()
            if sample.is_filled and name not in (sensor or [])
        }
        self.time = find_time(rows, free, self._named("time", settings.time), settings.date_order)
        self.has_local_times = False
        if self.time:
            times = self.time.style.parse(self.time.cells(rows))
            self.has_local_times = bool(times.drop_nulls()["local"].any())
            rows = rows.with_columns(times["time"].alias(TIME))
        for name in [*(self.time.names if self.time else []), *file.tags, MEASUREMENT]:
            free.pop(name, None)

        is_flux = {"_field", "_value"} <= set(samples)
        self.field: str | None
        self.field, value = ("_field", "_value") if is_flux else self._long_table(free, bool(sensor))
        free = {name: sample for name, sample in free.items() if name not in (self.field, value)}
        self.uses_tags = sensor is None and (is_flux or bool(file.tags) or MEASUREMENT in samples)
        if self.uses_tags and not file.tags:
            file.tags += [
                name for name in free if not free[name].is_numeric and not re.match("_|result$", name)
            ]
        if sensor is None and not self.uses_tags:
            asked = names.fitting(free, [pattern for pattern in settings.fields or [] if "*" not in pattern])
            unasked = {name: sample for name, sample in free.items() if name not in asked}
            sensor = find_sensor(rows, unasked, self.field, has_values=bool(value or asked))
        self.sensor = sorted(file.tags) if sensor is None else list(sensor)

        if value:
            self.styles[value] = self._style(samples[value])
            self.left_out |= {name: "unused" for name in free if name not in self.sensor}
        else:
            self.admit(rows, samples)
            if not settings.fields:
                self._leave_out_by_content(rows, is_whole)
        self.newest_first = False
        if self.has_local_times:
            step = within(pl.col(TIME).diff(), [*self.sensor, *filter(None, [self.field])])
            self.newest_first = rows.select((step < 0).sum() > (step > 0).sum()).item()
        self._note_fixed_ids(rows, free)

    def admit(self, rows: pl.DataFrame, samples: dict[str, Sample] | None = None) -> None:
        """Judges the columns of a wide table that have their first cells in these rows."""
        known = {MEASUREMENT, *self.styles, *self.left_out, *self.sensor}
        known |= {*(self.time.names if self.time else []), *(self._file.tags if self.uses_tags else [])}
        new = [name for name in rows.columns if name not in known and not name.startswith("\0")]
        if self.field or not new:
            return
        wanted = self._settings.fields or []
        asked, ignored = set(names.fitting(new, wanted)), set(names.fitting(new, self._settings.ignore))
        by_name = set(names.fitting(new, [pattern for pattern in wanted if "*" not in pattern]))
        others = set(map(names.words, self._columns))
        for name in new:
            sample = samples[name] if samples else Sample(rows[name])
            if name in ignored or (wanted and name not in asked):
                self.left_out[name] = "ignored" if name in ignored else "not asked for"
            elif name not in by_name and name in self._file.tags:
                self.left_out[name] = "tag"
            elif (name not in by_name and (reason := _why_no_measurement(sample, others))) or (
                name not in by_name
                and sample.is_numeric
                and (reason := self._file.why_no_measurement(name, self._columns))
            ):
                self.left_out[name] = reason
            elif not sample.is_filled:
                continue
            elif (
                name in by_name
                or sample.could_be_measured
                or (names.names_values(name) and sample.number_share)
            ):
                self.styles[name] = self._style(sample)
            else:
                self.left_out[name] = "text"

    def identify_also_by(self, name: str) -> None:
        self.sensor.insert(0, name)
        self.styles.pop(name, None)
        self.left_out.pop(name, None)

    def _style(self, sample: Sample) -> NumberStyle:
        chosen = {"point": ".", "comma": ",", None: None}[self._settings.decimal]
        return sample.style(chosen, self._usual_mark, self._file.separator)

    def _named(self, setting: str, given: list[str] | None) -> list[str] | None:
        if given is None:
            return None
        if len(given) == 1 and given[0] not in self._columns:
            given = [part.strip() for part in given[0].split(",")]
        return list(dict.fromkeys(names.find_column(name, self._columns, setting) for name in given))

    def _long_table(self, free: dict[str, Sample], has_sensor: bool) -> tuple[str, str] | tuple[None, None]:
        if found := find_long_table(free, has_sensor):
            field, value = found
            wanted = self._settings.fields or []
            asks_for_columns = set(names.fitting(free, wanted)) - {value}
            if not asks_for_columns or names.fitting(free[field].cells.cast(pl.String), wanted):
                return found
        return None, None

    def _leave_out_by_content(self, rows: pl.DataFrame, is_whole: bool) -> None:
        """Finds counters, and numbers that describe a sensor, such as its altitude."""
        sensors = rows.n_unique(self.sensor) if self.sensor and rows.height else 1
        # Only long records of several sensors can show that a column merely describes them.
        can_tell = is_whole and sensors > 1 and rows.height >= 100 * sensors
        for name, style in list(self.styles.items()):
            if (
                TIME in rows
                and len(self.styles) > 1
                and repeats_the_time(name, style.parse(rows[name]), rows[TIME])
            ):
                self.left_out[name] = "second clock"
                del self.styles[name]
                continue
            may_count, is_place = names.may_name_a_counter(name), names.may_name_a_place(name)
            if len(self.styles) == 1 or not (can_tell or may_count or is_place):
                continue
            values = rows.select(*self.sensor, style.parse(rows[name]).alias(name)).drop_nulls(name)
            steps = values.select(within(pl.col(name).diff(), self.sensor)).to_series().drop_nulls()
            by_one = max((steps.abs() == 1).sum(), (values[name].diff().abs() == 1).sum())
            one_way = max((steps > 0).sum(), (steps < 0).sum())
            is_fixed = len(steps) > 0 and (steps == 0).all()
            is_yes_or_no = can_tell and set(values[name].unique()) == {0, 1}
            if may_count and min(by_one, one_way) > 0.9 * len(steps) > 0:
                self.left_out[name] = "counter"
            elif is_fixed and (is_place or is_yes_or_no):
                self.left_out[name] = "fixed for each sensor"
            else:
                continue
            del self.styles[name]

    def _note_fixed_ids(self, rows: pl.DataFrame, free: dict[str, Sample]) -> None:
        """Keeps what can tell this file's sensors from their namesakes in other files."""
        self.fixed_ids: dict[str, str] = {}
        self.spans = pl.DataFrame()
        if self._settings.sensor is not None or self.uses_tags or not self.sensor or not self.time:
            return
        for name in sorted(
            self.left_out.keys() & free.keys(), key=lambda name: (names.sensor_rank(name), name)
        ):
            is_id = names.names_sensors(name) or names.why_no_measurement(name, set()) == "id"
            if is_id and rows[name].n_unique() == 1:
                self.fixed_ids[name] = str(rows[name][0])
        if self.fixed_ids:
            by_sensor = rows.group_by(sensor=join_key([pl.col(name) for name in self.sensor]))
            self.spans = by_sensor.agg(start=pl.min(TIME), end=pl.max(TIME))


def _why_no_measurement(sample: Sample, others: set[str]) -> str | None:
    reason = names.why_no_measurement(sample.cells.name, others)
    # "Id" may be a current and "anomaly" a temperature, but then they are not whole numbers.
    return None if reason in ("id", "counter", "label", "quality flag") and sample.has_fractions else reason
