"""What the console and the commands ask of a running flow, answered as plain JSON."""

import math
from collections import Counter
from typing import Any

import polars as pl

from oddflow.actors.run import Run
from oddflow.actors.status_server import condition
from oddflow.errors import InputError
from oddflow.flows.plan import Layer
from oddflow.node.commands import Action
from oddflow.records import frames
from oddflow.records.kinds import COLUMNS, Kind
from oddflow.records.times import DAY, MIN_TIME, SECOND, format_moment

LISTED, CHART_POINTS = 50, 600
Json = dict[str, Any]


def plain(value: Any, name: str = "") -> Any:
    """Times become text and what is no number becomes null, as JSON has room for neither."""
    if isinstance(value, dict):
        return {key: plain(item, key) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    is_time = name.endswith(("time", "since", "start", "end", "last_reading", "earliest", "latest"))
    return format_moment(value) if is_time and isinstance(value, int) else value


def overview(run: Run) -> Json:
    given: Counter[str] = Counter()
    marks: dict[str, int] = {}
    for answer in run.ask("wires"):
        for name, (count, mark) in answer.items():
            given[name] += count
            marks[name] = min(mark, marks.get(name, mark))
    counts, newest = run.totals.snapshot().counts, max(marks.values(), default=MIN_TIME)
    problems = {node: outage.reason for node, outage in run.troubles.current()}
    nodes = [
        {
            "name": name,
            "type": node.settings.type_name,
            "wires": node.wires,
            "given": given[name] if node.settings.gives else None,
            "behind": (newest - marks[name]) / SECOND if marks.get(name, MIN_TIME) > MIN_TIME else None,
            "dropped": sum(n for what, n in counts.get(name, {}).items() if what.startswith("dropped")),
            "counts": counts.get(name, {}),
            "problem": problems.get(name),
        }
        for name, node in run.flow.nodes.items()
    ]
    health = run.totals.health()
    figures = {"sensors": health.sensors, "rate": health.readings_per_second, "lag": health.lag_seconds}
    return {"flow": run.flow.name, "status": condition(run), "nodes": nodes, **figures}


def sample(run: Run, node: str) -> list[Json]:
    parts = [part for part in run.ask("sample", node) if part is not None]
    return pl.concat(parts, how="diagonal_relaxed").sort("time").tail(8).to_dicts() if parts else []


def known_incidents(run: Run) -> pl.DataFrame:
    """The latest record of each incident that the flow remembers, with what people have said of it."""
    answers = [item for answer in run.ask("incidents", layer=Layer.FLEET) for item in answer.items()]
    found = pl.concat(
        frame.select(COLUMNS[Kind.INCIDENT]).with_columns(node=pl.lit(node))
        for node, frame in answers or [("", frames.empty(Kind.INCIDENT))]
    )
    commands = run.command_log.commands

    def said(*actions: Action) -> pl.Expr:
        ids = [
            c.incident for action in actions for c in commands.of(action) if c.number not in commands.undone
        ]
        return pl.col("id").is_in(pl.Series(ids, dtype=pl.String).implode())

    return found.with_columns(
        acknowledged=said(Action.ACK, Action.FALSE_ALARM), false_alarm=said(Action.FALSE_ALARM)
    )


def incidents(run: Run, sensor: str | None = None, limit: int | None = None) -> list[Json]:
    """The open ones and those closed in the last day of event time, the gravest first."""
    found = known_incidents(run)
    recent = (pl.col("state") == "open") | (pl.col("time") >= (run.totals.watermark or 0) - DAY)
    found = found.filter(recent if sensor is None else pl.col("sensor") == sensor)
    gravity = pl.col("severity").cast(frames.SEVERITIES).to_physical()
    found = found.sort(pl.col("state") == "open", gravity, "time", "id", descending=True)
    return found.head(limit or found.height).to_dicts()


def incident(run: Run, wanted: str) -> Json:
    """By its id, or the start of that."""
    found = known_incidents(run).filter(pl.col("id").str.starts_with(wanted))
    if not wanted or found["id"].n_unique() != 1:
        what = "no incident has" if found.is_empty() else "several incidents have"
        raise InputError(f"{what} an id that starts with {wanted[:40]!r}; `oddflow incidents` lists them")
    return found.row(0, named=True)


def search(run: Run, text: str) -> Json:
    answers = run.ask("search", text, LISTED, layer=Layer.SHARD)
    names = sorted(name for _, names in answers for name in names)
    return {"count": sum(count for count, _ in answers), "sensors": names[:LISTED]}


def explanation(run: Run, subject: str) -> Json:
    """Of a sensor, or of an incident by its id."""
    about = (
        None if any(run.ask("knows", subject, False, layer=Layer.SHARD)) else _incident_named(run, subject)
    )
    sensor = about["sensor"] if about else subject
    nodes: dict[str, list[Json]] = {}
    for answer in run.ask("explain", sensor):
        for node, units in answer.items():
            nodes.setdefault(node, []).extend(units)
    return {"sensor": sensor, "incident": about, "nodes": nodes}


def _incident_named(run: Run, subject: str) -> Json:
    try:
        return incident(run, subject)
    except InputError:
        raise InputError(f"{subject[:200]!r} is no sensor of this flow, nor the id of one incident") from None


def sensor_page(run: Run, sensor: str) -> Json:
    charts = []
    for answer in run.ask("records", sensor):
        for node, frame in answer.items():
            for (field,), own in frame.group_by("field", maintain_order=True):
                shown = own.drop("field", "text", "since", strict=False).tail(CHART_POINTS)
                charts.append({"node": node, "field": field, "points": shown.to_dicts()})
    return explanation(run, sensor) | {"charts": charts[:24], "incidents": incidents(run, sensor, LISTED)}


def ranking(run: Run) -> list[Json]:
    """Series by their latest agreement with their neighbours, the worst first."""
    rows = [row for answer in run.ask("furthest_from_peers", LISTED, layer=Layer.GROUP) for row in answer]
    worst = sorted(rows, key=lambda row: -row["score"])[:LISTED]
    return [
        {"sensor": row["sensor"], "field": row["field"], "health": round(100 / (1 + row["score"]))}
        for row in worst
    ]
