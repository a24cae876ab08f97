"""What a column's name says about its meaning."""

import re
from collections.abc import Iterable
from functools import lru_cache

import polars as pl

from oddflow.connectors.files.table import Unreadable
from oddflow.errors import suggestion
from oddflow.records.keys import matches

UNRANKED = 9
PLACE = 3
"""The `sensor_rank` of sites and rooms. Lower ranks name the device itself."""

_TIMES = [
    "time|timestamp|datetime|date time|time stamp|zeitstempel|datum zeit|date heure|fecha hora|horodatage",
    "last changed|last updated|created at|created|ts|(event|measure|measurement|sample|observation) time",
    "(time|timestamp|datetime|date|ts|epoch|unix|unixtime|zeit|datum|utc)( .*)?|.* (timestamp|datetime|datum)",
    "dt|t|t (s|ms)|elapsed.*|day|fecha|hora|heure|temps|tijd|czas|data"
    "|uhrzeit|время|дата|时间|日期|日時|時間|시간|millis|seconds",
]
_SUFFIX = "( ?(id|name|code|key|number|no|nr|uuid))?"
_SENSORS = [
    f"(sensor|entity|statistic){_SUFFIX}|capteur|датчик",
    f"(device|mote|meter|logger|probe|instrument|gerät|thing){_SUFFIX}|dev ?eui|serial( number| no)?|mac( address)?",
    f"(machine|asset|equipment|turbine|inverter|node|host|instance|series|topic|tags){_SUFFIX}",
    f"(station|stations|site|room|zone|location|plant|building|city|messstelle|standort){_SUFFIX}",
    f"(tag|channel|source|point|item){_SUFFIX}|name|id",
]
_FIELD = f"(field|metric|parameter|variable|quantity|measurand|measure|signal|property|attribute){_SUFFIX}"
_LOOSE_FIELD = (
    "(measurement|type|sensor type|kind|key|channel|tag|param|description|characteristic|observed property)"
    f"{_SUFFIX}|name"
)
_VALUE = (
    "value|values|val|reading|state|result|wert|messwert|valeur|valor|(measure|measured|sensor|metric) value"
)
_NOT_MEASUREMENTS = {
    "coordinate": "(gps )?(lat|lon|lng|long|latitude|longitude|easting|northing)( deg| dd)?",
    "id": ".* (id|uuid)|id|uuid|guid|(entry|row|record|set)id",
    "counter": "#|record|recno|rec|row|index|idx|seq|sequence|unnamed \\d+"
    "|(record|row|scan|line|seq) (no|nr|number|num)",
    "label": "(is |has )?(label|anomaly|anomalous|outlier|change ?point|fault|attack)s?( type| label| class)?"
    "|class|ground truth|.* label",
    "quality flag": "(.* )?(qual|qc|qa|qaqc|qualifier|quality (flag|code))( flag| code)?|quality"
    r"|qn( \d+)?|(.* )?(qf|qflag|q flag|quality level)|flags?|qualit(ä|ae)ts ?(niveau|flag|code)",
}
_NOTES = "(.* )?(status|state|note|notes|comment|comments|remark|remarks|message|unit|units|flag|mode|event)"
_COUNTERS = "reading|sample|step|n|no|nr|num|number|count|counter|scan|line|obs|observation|i|column1"


@lru_cache(maxsize=50_000)
def words(name: str) -> str:
    """A name in lower-case words: `sensorID` and `Sensor_Id` are both `sensor id`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.lower())) or name


def fits(name: pl.Expr, patterns: list[str]) -> pl.Expr:
    return matches(name.str.to_lowercase(), [pattern.lower() for pattern in patterns])


def fitting(candidates: Iterable[str], patterns: list[str]) -> list[str]:
    """The names that fit any pattern, whatever their case."""
    if not patterns:
        return []
    frame = pl.DataFrame({"name": list(candidates)}, {"name": pl.String})
    return frame.filter(fits(pl.col("name"), patterns))["name"].to_list()


def find_column(name: str, columns: list[str], setting: str | None = None) -> str:
    """The column that a user means, whatever its case and punctuation."""
    alike = [column for column in columns if words(column) == words(name)]
    if not alike:
        wanted = f"`{setting}` names the column {name!r}" if setting else f"the column {name!r} is wanted"
        raise Unreadable(f"{wanted}, but its columns are {listed(columns)}.{suggestion(name, columns)}")
    return name if name in alike else alike[0]


def listed(items: list[str], limit: int = 12) -> str:
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(repr(item) if "," in item else item for item in items[:limit]) + more


def _is(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, words(name)) is not None


def _rank(patterns: list[str], name: str) -> int:
    return next((rank for rank, pattern in enumerate(patterns) if _is(pattern, name)), UNRANKED)


def time_rank(name: str) -> int:
    """How surely this names the time of a row, from 0 for the surest to `UNRANKED`."""
    return -1 if name == "_time" else _rank(_TIMES, name)


def sensor_rank(name: str) -> int:
    """How surely this names a sensor, from 0 for the surest to `UNRANKED`."""
    return _rank(_SENSORS, name)


def names_times(name: str) -> bool:
    return time_rank(name) < UNRANKED


def may_name_elapsed_time(name: str) -> bool:
    units = "s|sec|secs|seconds|ms|millis|milliseconds|us|µs|min|minutes|h|hours"
    return _is(f"(t|time|timestamp|zeit|date|datum|elapsed( time)?)( ({units}))?|millis|seconds", name)


def names_sensors(name: str) -> bool:
    return sensor_rank(name) < UNRANKED


def may_name_a_place(name: str) -> bool:
    return sensor_rank(name) == PLACE or _is("altitude|elevation|alt", name)


def names_fields(name: str, loosely: bool = False) -> bool:
    """Whether this column of a long table says what was measured."""
    return _is(_FIELD, name) or (loosely and _is(_LOOSE_FIELD, name))


def names_values(name: str) -> bool:
    return _is(_VALUE, name)


def names_notes(name: str) -> bool:
    return _is(_NOTES, name)


def may_name_a_counter(name: str) -> bool:
    return _is(_COUNTERS, name)


def why_no_measurement(name: str, others: set[str]) -> str | None:
    """What this column is, if its name shows that it is no measurement. `others` are the `words` of all."""
    base, _, ending = words(name).rpartition(" ")
    if base in others and ending in ("cor", "corrected"):
        return "corrected copy"
    if base in others and ending in ("flag", "flags", "quality"):
        return "quality flag"
    return next((what for what, pattern in _NOT_MEASUREMENTS.items() if _is(pattern, name)), None)


def without_serial_numbers(names: list[str]) -> list[str]:
    """HOBO loggers put serial numbers in every name. They stay only where they tell columns apart."""
    short = [re.sub(r"(?i) ?[(（]LGR S/N[^()]*[)）]$", "", name) for name in names]
    return short if len(set(short)) == len(set(names)) else names
