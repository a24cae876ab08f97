"""Puts the report together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import jinja2
import numpy as np
import polars as pl

from oddflow.methods.incidents.events import ALL
from oddflow.records.compiled import column
from oddflow.records.kinds import Kind
from oddflow.records.times import rough_duration
from oddflow.report import chart, findings
from oddflow.report.axes import local, time_ticks
from oddflow.report.findings import HINTS, Window, collect, plain
from oddflow.report.projections import projections

SHOWN_INCIDENTS, LISTED_INCIDENTS = 6, 200
LISTED_NOTES, RANKED_SENSORS = 50, 10
TIMELINE_BARS = 96
# Readings shown on each side of an incident in its close-up.
CONTEXT = 40


def write_report(
    path: Path | str,
    *,
    title: str,
    verdicts: Sequence[pl.LazyFrame],
    incidents: pl.LazyFrame | None = None,
    changes: pl.LazyFrame | None = None,
    predictions: pl.LazyFrame | None = None,
    peers: pl.LazyFrame | None = None,
    notes: Sequence[str] = (),
    counts: Mapping[str, Mapping[str, int]] | None = None,
    timezone: str = "UTC",
) -> None:
    """Write the report of one run. The frames hold public columns; `verdicts` has one for each detector.

    `peers` are those of the verdicts that come from `detect.peers`, by which the fleet is ranked.
    """
    zone, counts = ZoneInfo(timezone), counts or {}
    by_peers = next((source for source, frame in enumerate(verdicts) if frame is peers), -1)
    verdicts = [plain(frame, Kind.VERDICT) for frame in verdicts] or [plain(None, Kind.VERDICT)]
    changed, warned = plain(changes, Kind.CHANGE), plain(predictions, Kind.PREDICTION).filter("warning")
    series = findings.survey(verdicts)
    ranked = findings.rank(plain(incidents, Kind.INCIDENT), series)
    faults = ranked.filter(~pl.col("kind").is_in(HINTS))
    cards = _cards(
        verdicts, findings.choose(ranked, series, by_peers), ranked, changed, warned, zone, by_peers
    )
    start, end = series.select(pl.min("first"), pl.max("last")).row(0)

    readings = series.group_by("sensor", "field").agg(pl.max("readings"))["readings"].sum()
    figures = {"reading": readings, "sensor": series["sensor"].n_unique(), "incident": ranked.height}
    retrains = sum(done.get("fits", 0) + done.get("relearned", 0) for done in counts.values())
    if changes is not None:
        figures["change"] = collect(changed.select(pl.len())).item()
    if changes is not None or retrains:
        figures["retrain"] = retrains
    if predictions is not None:
        figures["warning"] = (
            ranked.filter(kind="warning").height
            if incidents is not None
            else collect(warned.select(pl.len())).item()
        )

    page = _template(zone).render(
        title=title,
        start=start,
        end=end,
        timezone=timezone,
        figures=figures,
        scored=series["peak"].is_not_null().any(),
        outliers=series["outliers"].sum(),
        faults=faults.height,
        causes=dict(faults["cause"].value_counts().rows()),
        still_open=faults.filter(state="open").height,
        affected=ranked.filter(pl.col("sensor") != ALL)["sensor"].n_unique(),
        timeline=_timeline(faults, start, end, zone),
        incidents=ranked.head(LISTED_INCIDENTS).to_dicts(),
        ranking=findings.health(plain(peers, Kind.VERDICT)).head(RANKED_SENSORS).to_dicts(),
        shown=SHOWN_INCIDENTS,
        cards=cards,
        projections=[] if predictions is None else projections(predictions, zone),
        anchors={card["sensor"]: index for index, card in enumerate(cards, 1)},
        notes=notes[:LISTED_NOTES],
        more_notes=len(notes[LISTED_NOTES:]),
        counts={node: done for node, done in counts.items() if done},
    )
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def _template(zone: ZoneInfo) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("oddflow.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )

    def moment(time: int, year: bool = False) -> str:
        when = local(time, zone)
        return f"{when.day} {when:%b}{f' {when.year}' * year} {when:%H:%M}"

    environment.filters.update(moment=moment, span=rough_duration, grouped="{:,}".format)
    environment.globals.update(WIDTH=chart.WIDTH, HEIGHT=chart.HEIGHT, ALL=ALL, HINTS=HINTS)
    return environment.get_template("report.html")


def _cards(
    verdicts: Sequence[pl.LazyFrame], chosen: pl.DataFrame, ranked: pl.DataFrame,
    changes: pl.LazyFrame, warnings: pl.LazyFrame, zone: ZoneInfo, by_peers: int,
) -> list[dict[str, Any]]:  # fmt: skip
    """For each sensor a panel per field: the whole series, and a close-up of the sensor's worst incident."""
    charted = pl.col("sensor").is_in(chosen["sensor"].implode())
    changed = collect(changes.filter(charted).select("sensor", "time"))
    warned = collect(warnings.filter(charted).select("sensor", "field", "time"))
    extents = findings.extents(verdicts, chosen)
    cards: dict[str, dict[str, Any]] = {}
    drawings = []
    for source, sensor, field, readings in chosen.select("source", "sensor", "field", "readings").rows():
        of_sensor = ranked.filter(sensor=sensor)
        own = of_sensor.filter(pl.col("field").is_in([field, ALL]))
        worst = of_sensor.row(0, named=True) if of_sensor.height else None
        panel = {"field": field, "worst": worst, "charts": [], "by_peers": source == by_peers}
        card = cards.setdefault(sensor, {"sensor": sensor, "incidents": of_sensor.height, "panels": []})
        card["panels"].append(panel)
        whole = Window(source, sensor, field, *extents[sensor, field], buckets=400)
        spans = own.filter(~pl.col("kind").is_in(HINTS))
        drawings.append((whole, panel, spans, 7))
        if worst and (close_up := _close_up(whole, worst, readings)):
            drawings.append((close_up, panel, spans, 4))
    all_buckets = findings.downsample(verdicts, [window for window, *_ in drawings])
    for (window, panel, spans, labels), buckets in zip(drawings, all_buckets, strict=True):
        marks = changed.filter(sensor=window.sensor), warned.filter(sensor=window.sensor, field=window.field)
        if buckets.height:
            times = [column(frame, "time") for frame in marks]
            panel["charts"].append(chart.draw(window, buckets, spans, times[0], times[1], zone, labels))
    return list(cards.values())


def _close_up(whole: Window, incident: Mapping[str, Any], readings: int) -> Window | None:
    context = CONTEXT * (whole.end - whole.start) // readings
    start = max(incident["start"] - context, whole.start)
    end = min(min(incident["until"], incident["start"] + 3 * context // 2) + context, whole.end)
    useful = 0 < end - start < (whole.end - whole.start) / 2
    return replace(whole, start=start, end=end, buckets=200) if useful else None


def _timeline(
    faults: pl.DataFrame, start: int | None, end: int | None, zone: ZoneInfo
) -> dict[str, Any] | None:
    """How many incidents of each cause start in each stretch of the run."""
    if start is None or end is None or start == end or faults.height < 5:
        return None
    bars = ((column(faults, "start") - start) / (end - start) * TIMELINE_BARS).astype(np.int64)
    bars, by_sensor = bars.clip(0, TIMELINE_BARS - 1), (faults["cause"] == "sensor").to_numpy()
    sensor, process = (
        np.bincount(bars[chosen], minlength=TIMELINE_BARS) for chosen in (by_sensor, ~by_sensor)
    )
    return {
        "bars": list(zip(sensor.tolist(), process.tolist(), strict=True)),
        "tallest": int((sensor + process).max()),
        "step": (end - start) // TIMELINE_BARS,
        "times": time_ticks(start, end, zone, 8),
    }
