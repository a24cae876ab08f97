"""Reduces a run's records to the little that a report shows. The verdicts are streamed, never loaded."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from oddflow.methods.incidents.events import ALL
from oddflow.records import frames
from oddflow.records.kinds import COLUMNS, TIME_COLUMNS, Kind
from oddflow.records.times import MINUTE

SURVEY_ROWS = 500_000
CHARTED_SENSORS = 12
FIELDS_A_SENSOR = 3
# Without incidents, the sensors that came nearest to one.
CALM_SENSORS = 4
# Kinds of incident in which nothing is wrong yet. They rank last of their severity.
HINTS = ["change", "warning"]
# An incident of the fleet ranks like one sensor's of a thousand times its length.
FLEET_WEIGHT = 3.5


@dataclass(frozen=True)
class Window:
    """A stretch of one series, to be drawn from this many buckets."""

    source: int
    sensor: str
    field: str
    start: int
    end: int
    buckets: int


def plain(records: pl.LazyFrame | None, kind: Kind) -> pl.LazyFrame:
    """The public columns, with times as nanoseconds and names as text, however they were stored."""
    records = frames.empty(kind).lazy() if records is None else records
    stored = records.collect_schema()

    def convert(name: str) -> pl.Expr:
        if name == "severity" and name not in stored:
            return pl.lit(None, pl.String).alias(name)
        if name in TIME_COLUMNS and stored[name].is_temporal():
            return pl.col(name).dt.epoch("ns")
        return pl.col(name).cast(pl.String if name == "kind" else frames.SCHEMAS[kind][name])

    return records.select(convert(name) for name in COLUMNS[kind])


def collect(query: pl.LazyFrame) -> pl.DataFrame:
    return query.collect(engine="streaming")


def survey(verdicts: Sequence[pl.LazyFrame]) -> pl.DataFrame:
    """One row per detector (`source`) and series."""
    found = []
    for source, frame in enumerate(verdicts):
        rows = frame.select(
            "sensor",
            "field",
            id=pl.col("sensor").hash() ^ pl.col("field").hash(1),  # groups much faster than two texts
            readings=pl.lit(1, pl.Int64),
            outliers=pl.col("outlier").cast(pl.Int64),
            peak="score",
            first="time",
            last="time",
        )
        totals = pl.DataFrame(schema=rows.collect_schema())
        # Batch by batch: with many series, a streaming group_by keeps most of its input until the end.
        for batch in rows.collect_batches(chunk_size=SURVEY_ROWS):
            series = pl.concat([totals, batch]).group_by("id")
            totals = series.agg(
                pl.first("sensor", "field"),
                pl.sum("readings", "outliers"),
                pl.max("peak"),
                pl.min("first"),
                pl.max("last"),
            ).select(totals.columns)
        found.append(totals.drop("id").with_columns(source=pl.lit(source)))
    return pl.concat(found)


def rank(incidents: pl.LazyFrame, series: pl.DataFrame) -> pl.DataFrame:
    """Each incident's latest record, the gravest first. An open one lasts `until` the end of its data."""
    severity = pl.col("severity").cast(frames.SEVERITIES).to_physical().fill_null(0)
    latest = collect(incidents).sort(pl.col("state") == "closed", severity, "time").unique("id", keep="last")
    paces = (pl.col("last") - pl.col("first")) / (pl.col("readings") - 1)
    pace, now = series.select(pace=paces.filter(pl.col("readings") > 1).median(), now=pl.max("last")).row(0)
    latest = latest.join(series.group_by("sensor").agg(pl.max("last")), on="sensor", how="left")
    seen = pl.when(pl.col("kind") != "gap").then("last").fill_null(pl.lit(now, pl.Int64))
    until = pl.coalesce("end", pl.max_horizontal("time", seen))
    readings = (until - pl.col("start")).clip(0) / (pace or MINUTE)
    # Doubling the score counts as much as lasting four times as long.
    gravity = pl.col("peak_score").fill_null(1.5).clip(1, 16).log() + 0.5 * readings.log1p()
    gravity += FLEET_WEIGHT * (pl.col("sensor") == ALL)
    latest = latest.with_columns(until=until, gravity=gravity).sort(-pl.col("gravity"), "start", "id")
    # Each further incident of a kind is less news, so that one kind does not fill the top of the list.
    news = pl.col("gravity") - pl.int_range(1, pl.len() + 1).over("severity", "kind", "cause").log()
    return latest.sort(-severity.cast(pl.Int8), pl.col("kind").is_in(HINTS), -news, maintain_order=True)


def health(peer_verdicts: pl.LazyFrame) -> pl.DataFrame:
    """Sensors by how well they agree with their neighbours, the worst first.

    `health` is 100 over 1 plus the mean score of the sensor's worst field, so it is below 50 with a lasting fault.
    """
    judged = peer_verdicts.drop_nulls("score").group_by("sensor", "field")
    series = collect(
        judged.agg(
            health=100 / (1 + pl.mean("score")),
            faulty=pl.mean("outlier"),
            difference=(pl.col("value") - pl.col("expected")).mean(),
        )
    )
    return series.sort("health", "sensor", "field").unique("sensor", keep="first", maintain_order=True)


def choose(ranked: pl.DataFrame, series: pl.DataFrame, by_peers: int) -> pl.DataFrame:
    """The series to chart, in order, each from the detector that found most in it, or from `by_peers` if it drifts."""
    drifts = (pl.col("source") == by_peers) & (pl.col("outliers") > 0)
    peak = pl.when(pl.col("source") != by_peers).then("peak")
    series = series.sort(
        drifts,
        "outliers",
        peak,
        "sensor",
        "field",
        "source",
        descending=[True] * 3 + [False] * 3,
        nulls_last=True,
    )
    known = ranked.join(series, on="sensor", how="semi", maintain_order="left")
    sensors = known["sensor"].unique(maintain_order=True).head(CHARTED_SENSORS)
    if len(sensors) < CALM_SENSORS:
        sensors = pl.concat([sensors, series["sensor"]]).unique(maintain_order=True).head(CALM_SENSORS)
    order = sensors.to_frame().with_row_index("place")
    worst = known.select("sensor", "field").with_row_index("rank").unique(["sensor", "field"], keep="first")
    return (
        series.join(order, on="sensor", maintain_order="left")
        .unique(["sensor", "field"], keep="first", maintain_order=True)
        .join(worst, on=["sensor", "field"], how="left", maintain_order="left")
        .sort("place", "rank", nulls_last=True, maintain_order=True)
        .with_columns(nth=pl.int_range(pl.len()).over("sensor"))
        .filter((pl.col("nth") < FIELDS_A_SENSOR) & ((pl.col("nth") == 0) | pl.col("rank").is_not_null()))
    )


def extents(verdicts: Sequence[pl.LazyFrame], chosen: pl.DataFrame) -> dict[tuple[str, str], tuple[int, int]]:
    """When each series starts and ends, leaving out a stray timestamp at either end."""
    found = {}
    for source, frame in enumerate(verdicts):
        wanted = chosen.filter(source=source).select("sensor", "field", "first", "last", "readings")
        inner = pl.when(pl.col("time").is_between("first", "last", closed="none")).then("time")
        query = (
            _of(frame, wanted).group_by(wanted.columns).agg(inner.min().alias("a"), inner.max().alias("b"))
        )
        for sensor, field, first, last, readings, second, last_but_one in collect(query).rows():
            if second is not None and readings > 20:
                first = second if second - first > last_but_one - second else first
                last = last_but_one if last - last_but_one > last_but_one - second else last
            found[sensor, field] = first, last
    return found


def downsample(verdicts: Sequence[pl.LazyFrame], windows: Sequence[Window]) -> list[pl.DataFrame]:
    """Each window's buckets in time order. A bucket keeps its extremes, so no spike is lost."""
    if not windows:
        return []
    wanted = pl.DataFrame(windows).with_row_index("window")
    time, invalid = pl.col("time"), (pl.col("kind") == "invalid").fill_null(False)
    value = pl.when(~invalid & pl.col("value").is_finite()).then("value")
    flagged = pl.when("outlier").then(value)
    bucket = (time - pl.col("start")) / (pl.col("end") - pl.col("start") + 1) * pl.col("buckets")
    found = pl.concat(
        collect(
            _of(frame, wanted.filter(source=source))
            .filter(time.is_between("start", "end"))
            .group_by("window", bucket.cast(pl.Int64).alias("bucket"))
            .agg(
                first=time.min(),
                last=time.max(),
                low=value.min(),
                high=value.max(),
                lower=pl.col("lower").min(),
                upper=pl.col("upper").max(),
                odd_low=flagged.min(),
                odd_high=flagged.max(),
                invalid=invalid.any(),
            )
        )
        for source, frame in enumerate(verdicts)
    ).sort("first")
    return [found.filter(window=index) for index in range(len(windows))]


def _of(verdicts: pl.LazyFrame, wanted: pl.DataFrame) -> pl.LazyFrame:
    chosen = pl.col("sensor").is_in(wanted["sensor"].implode())
    return verdicts.filter(chosen).join(wanted.lazy(), on=["sensor", "field"])
