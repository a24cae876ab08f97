"""Which measurements `influxdb.in` reads, and with which tags and fields."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from oddflow.connectors.influxdb.client import Client, Refused
from oddflow.connectors.influxdb.layout import is_writable, quoted
from oddflow.errors import RunError, suggestion
from oddflow.specs.influxdb import InfluxIn

OWN_RESULTS = "oddflow_"
# Home Assistant stores the digits of any text attribute as a number too, beside the text in `NAME_str`.
_HOME_ASSISTANT_ATTRIBUTES = frozenset(
    {"friendly_name", "unit_of_measurement", "device_class", "state_class", "icon", "attribution", "id"}
    | {"entity_picture", "supported_features", "last_reset", "last_changed", "last_triggered", "editable"}
)


@dataclass(frozen=True)
class Field:
    """A field as a query selects it. One that has had several types is selected once for each."""

    name: str
    cast: str = "field"
    is_text: bool = False

    def __str__(self) -> str:
        return f"{quoted(self.name)}::{self.cast}"


@dataclass(frozen=True)
class Measurement:
    name: str
    # Those that identify a sensor, in the order of its key.
    tags: tuple[str, ...]
    fields: tuple[Field, ...]
    # Leave missing tags off the end of a sensor's key, so that the key is the same after a new tag is appended.
    growing: bool = True
    # Keys begin with the measurement's name.
    in_key: bool = False

    @property
    def field_names(self) -> list[str]:
        return list(dict.fromkeys(field.name for field in self.fields))


@dataclass(frozen=True)
class Schema:
    """All that the server knows of a measurement. A field has one type for each shard, usually a week."""

    tags: list[str]
    types: dict[str, set[str]]

    @property
    def is_home_assistant(self) -> bool:
        return {"domain", "entity_id"} <= set(self.tags)

    @property
    def text_fields(self) -> list[str]:
        return sorted(name for name, types in self.types.items() if types == {"string"})


class Catalog:
    """Keeps the order of each measurement's tags in `memory`. Tags are only appended, so sensors keep their keys."""

    def __init__(self, client: Client, settings: InfluxIn, memory: dict[str, Any]) -> None:
        self._client = client
        self._settings = settings
        self._memory = memory
        chosen = settings.measurement
        self._patterns = [chosen] if isinstance(chosen, str) else chosen or ["*"]
        wild = (re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".") for pattern in self._patterns)
        self._matcher = re.compile("|".join(wild), re.DOTALL)
        self.schemas: dict[str, Schema] = {}
        # Those with a field to read.
        self.measurements: dict[str, Measurement] = {}

    @property
    def several(self) -> bool:
        """Whether the setting stands for any number of measurements, rather than naming one."""
        return bool(self._memory["several"])

    def open(self) -> None:
        if "several" not in self._memory:
            name = self._settings.measurement
            # A measurement may have * or ? in its own name, and earlier releases knew no patterns.
            self._memory["several"] = not isinstance(name, str) or (
                bool(set(name) & set("*?"))
                and "position" not in self._memory
                and not self._client.rows(f"SHOW FIELD KEYS FROM {quoted(name)}")
            )
        self.refresh()

    def refresh(self, since: int | None = None) -> bool:
        """Take up new measurements, tags and fields, of which points from `since` on matter. True if any came."""
        source = "" if self.several else f" FROM {quoted(self._patterns[0])}"
        types: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
        for series in self._client.series([f"SHOW FIELD KEYS{source}"]):
            for field, kind in series.rows if self._is_chosen(series.name) else ():
                types[series.name][field].add(kind)
        tags = self._tags(types, source, since)
        self.schemas = {name: Schema(sorted(tags[name]), dict(types[name])) for name in sorted(types)}
        chosen = (self._choose(name, schema) for name, schema in self.schemas.items())
        before, self.measurements = self.measurements, {one.name: one for one in chosen if one.fields}
        return self.measurements != before

    def series_counts(self) -> dict[str, int]:
        """How many combinations of tag values each measurement has. Empty where the server cannot tell."""
        source = "" if self.several else f" FROM {quoted(self._patterns[0])}"
        try:
            asked = [f"SHOW SERIES EXACT CARDINALITY{source}"] if self._client.major == 1 else []
            return {series.name: series.rows[0][-1] for series in self._client.series(asked) if series.rows}
        except Refused:
            return {}

    def left_out(self) -> list[str]:
        """The text fields that are not read, unless `fields` says what to read."""
        schemas = () if self._settings.fields else self.schemas.values()
        return sorted({name for schema in schemas for name in schema.text_fields})

    def absences(self) -> list[str]:
        """A sentence for each thing that the settings name and that may yet come. Raises for a wrong tag."""
        settings = self._settings
        if not self.schemas:
            return [self._nothing_found()]
        place = (
            "The chosen measurements have" if self.several else f"The measurement '{self._patterns[0]}' has"
        )
        tags = sorted({tag for schema in self.schemas.values() for tag in schema.tags})
        fields = sorted({field for schema in self.schemas.values() for field in schema.types})
        for tag in settings.sensor or ():
            if tag not in tags:
                raise RunError(f"{place} no tag '{tag}'.{_hint(tag, tags)}")
        absent = [
            f"{place} no field '{field}'.{_hint(field, fields)}"
            for field in settings.fields or ()
            if field not in fields
        ]
        if not (absent or self.measurements):
            absent.append(
                f"{place} only text fields: {listed(fields)}. Name those that hold numbers or states in `fields`."
            )
        return absent + [
            f"The measurement '{name}' is not in the bucket '{settings.bucket}'."
            for name in self._patterns
            if self.several and name not in self.schemas and not set(name) & set("*?")
        ]

    def _is_chosen(self, name: str) -> bool:
        if name in self._patterns or not self.several:
            return is_writable(name)
        return bool(self._matcher.fullmatch(name)) and not name.startswith(OWN_RESULTS) and is_writable(name)

    def _tags(self, types: dict[str, Any], source: str, since: int | None) -> dict[str, set[str]]:
        tags: dict[str, set[str]] = defaultdict(set)
        if self._client.major != 2 or "/" not in self._settings.bucket:
            for series in self._client.series([f"SHOW TAG KEYS{source}"]):
                tags[series.name].update(row[0] for row in series.rows)
            return tags
        # InfluxDB 2 lists the tags of the default retention policy whichever is asked for, but a point names them.
        span = "" if since is None else f" WHERE time >= {since}"
        for name, schema in self.schemas.items():
            tags[name].update(schema.tags)
        for series in self._client.series([f"SELECT * FROM {quoted(name)}{span} LIMIT 1" for name in types]):
            fields = types[series.name]
            # A tag that shares its name with a field comes as NAME_1.
            names = (name for name in series.columns[1:] if name not in fields)
            tags[series.name].update(n[:-2] if n.endswith("_1") and n[:-2] in fields else n for n in names)
        return tags

    def _choose(self, name: str, schema: Schema) -> Measurement:
        settings = self._settings
        unwanted = _HOME_ASSISTANT_ATTRIBUTES if self.several and schema.is_home_assistant else frozenset()
        numeric = set(schema.types) - set(schema.text_fields) - unwanted
        wanted = sorted(filter(is_writable, set(settings.fields or numeric) & set(schema.types)))
        fields = tuple(field for name in wanted for field in _selections(name, schema.types[name]))
        present = [tag for tag in schema.tags if is_writable(tag) and tag not in unwanted]
        if not self.several:
            self._memory["tags"] = list(dict.fromkeys([*self._memory.get("tags", ()), *present]))
            return Measurement(
                name, tuple(settings.sensor or self._memory["tags"]), fields, not settings.sensor
            )
        # A measurement with none of the tags in `sensor` keeps its own, or its sensors would be merged.
        named = [tag for tag in settings.sensor or () if tag in schema.tags]
        known = self._memory.setdefault("tags_of", {})
        known[name] = list(dict.fromkeys([*known.get(name, ()), *(named or present)]))
        return Measurement(name, tuple(known[name]), fields, in_key=True)

    def _nothing_found(self) -> str:
        bucket, name = self._settings.bucket, self._patterns[0]
        if not self.several:
            what = f"The measurement '{name}' is not in the bucket '{bucket}'."
        elif self._settings.measurement:
            what = f"No measurement in the bucket '{bucket}' fits {listed(self._patterns)}."
        else:
            what = f"The bucket '{bucket}' has no measurements to read."
        if policy := self._other_policy():
            mended = f"{bucket.partition('/')[0]}/{policy}"
            return f"{what} The retention policy '{policy}' holds such points: set `bucket: {mended}`."
        others = [row[0] for row in self._client.rows("SHOW MEASUREMENTS LIMIT 1000")]
        return what + _hint(name, [other for other in others if other != name])

    def _other_policy(self) -> str | None:
        """A retention policy of the same database in which a chosen measurement is."""
        try:
            for policy, *_ in self._client.rows("SHOW RETENTION POLICIES"):
                found = self._client.series([f"SHOW FIELD KEYS FROM {quoted(policy)}./.*/"])
                if any(self._matcher.fullmatch(one.name) and self._is_chosen(one.name) for one in found):
                    return str(policy)
        except RunError:
            pass  # Only a hint is lost.
        return None


def _selections(name: str, types: set[str]) -> list[Field]:
    """Asked for without a type, the server gives one type only, but for integers among floats."""
    casts = {kind if kind in ("string", "boolean") else "float" for kind in types}
    if len(casts) == 1:
        return [Field(name, is_text=casts == {"string"})]
    return [Field(name, cast, cast == "string") for cast in sorted(casts)]


def listed(names: list[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _hint(name: str, known: list[str]) -> str:
    return suggestion(name, known) or (f" There are: {listed(known)}." if known else "")
