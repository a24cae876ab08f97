"""The pieces of Grafana's dashboard JSON, for InfluxQL."""

from collections.abc import Mapping, Sequence
from typing import Any

Json = dict[str, Any]

_COLUMNS = 24


def equals(tag: str, variable: str) -> str:
    """Only the regex format escapes every value. InfluxDB turns this pattern back into an index look-up."""
    return f"{tag} =~ /^${{{variable}:regex}}$/"


def target(query: str, table: bool = False, alias: str = "$col") -> Json:
    shape = {"resultFormat": "table"} if table else {"resultFormat": "time_series", "alias": alias}
    return {"query": query, "rawQuery": True} | shape


def override(name: str, properties: Mapping[str, Any]) -> Json:
    return {
        "matcher": {"id": "byName", "options": name},
        "properties": [{"id": key, "value": value} for key, value in properties.items()],
    }


def colour(name: str) -> Json:
    return {"color": {"mode": "fixed", "fixedColor": name}}


def red_from(value: float) -> Json:
    steps = [{"color": "green", "value": None}, {"color": "red", "value": value}]
    return {"thresholds": {"mode": "absolute", "steps": steps}}


def _panel(
    kind: str,
    title: str,
    description: str,
    size: tuple[int, int],
    targets: Sequence[Json],
    options: Json,
    defaults: Json,
    overrides: Sequence[Json] = (),
) -> Json:
    return {
        "type": kind,
        "title": title,
        "description": description,
        "gridPos": {"w": size[0], "h": size[1]},
        "targets": [{"refId": chr(ord("A") + i)} | one for i, one in enumerate(targets)],
        "options": options,
        "fieldConfig": {"defaults": defaults, "overrides": list(overrides)},
    }


def graph(
    title: str,
    description: str,
    *targets: Json,
    size: tuple[int, int] = (12, 8),
    overrides: Sequence[Json] = (),
    **defaults: Any,
) -> Json:
    legend = {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []}
    options = {"legend": legend, "tooltip": {"mode": "multi", "sort": "none"}}
    return _panel("timeseries", title, description, size, targets, options, defaults, overrides)


def stat(title: str, description: str, query: str, **defaults: Any) -> Json:
    options = {"reduceOptions": {"calcs": ["lastNotNull"]}, "graphMode": "none", "colorMode": "value"}
    return _panel("stat", title, description, (6, 4), [target(query)], options, defaults)


def table(
    title: str,
    description: str,
    query: str,
    width: int,
    sort_by: str,
    overrides: Sequence[Json] = (),
    descending: bool = True,
) -> Json:
    options = {
        "showHeader": True,
        "cellHeight": "sm",
        "sortBy": [{"displayName": sort_by, "desc": descending}],
    }
    return _panel(
        "table", title, description, (width, 10), [target(query, table=True)], options, {}, overrides
    )


def without(panel: Json, *columns: str) -> Json:
    hiding = {"id": "organize", "options": {"excludeByName": dict.fromkeys(columns, True)}}
    return panel | {"transformations": [hiding]}


def selected(value: str) -> Json:
    return {"current": {"text": "All" if value == "$__all" else value, "value": value}}


def picker(name: str, label: str, query: str) -> Json:
    return {"type": "query", "name": name, "label": label, "query": query, "refresh": 2, "sort": 1}


def marks(name: str, colour: str, query: str) -> Json:
    """Annotations from the columns `note` and `label`. Grafana matches by substring, hence the unusual names.

    An unnamed title would match any column, so it names one that is not there.
    """
    columns = {
        "fromAnnotations": True,
        "titleColumn": "no-title",
        "textColumn": "note",
        "tagsColumn": "label",
    }
    return {
        "name": name,
        "enable": True,
        "iconColor": colour,
        "target": {"refId": "Anno", "query": query, "rawQuery": True} | columns,
    }


def arranged(panels: Sequence[Json]) -> list[Json]:
    """Numbered, and placed in rows from left to right."""
    placed, x, y, bottom = [], 0, 0, 0
    for number, panel in enumerate(panels, 1):
        size = panel["gridPos"]
        if x + size["w"] > _COLUMNS:
            x, y = 0, bottom
        placed.append({"id": number} | panel | {"gridPos": size | {"x": x, "y": y}})
        x, bottom = x + size["w"], max(bottom, y + size["h"])
    return placed
