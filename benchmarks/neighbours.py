"""How well `detect.peers` finds slow faults that were put into real fleets, and what it does on untouched ones."""

import numpy as np
import polars as pl

from benchmarks.data import data_dir
from benchmarks.in_memory import records_of
from benchmarks.incidents import grave_rates, sofia_fleet
from oddflow.node import harness
from oddflow.records import frames
from oddflow.records.times import DAY, HOUR
from oddflow.report.findings import health
from oddflow.specs.incidents import IncidentSettings
from oddflow.specs.peers import PeerSettings

FAULTS = ("offset", "drift", "gain")
# What the sentence of each says.
WORDS = {"offset": "steady offset", "drift": "growing", "gain": "gain is off"}
FOUND_WITHIN = 10 * DAY
SEEDS = range(100, 108)  # Seeds below 100 were used in development.


def fleet(name: str) -> pl.DataFrame:
    if name == "sofia":
        return sofia_fleet().filter(pl.col("field") != "pressure")
    table = pl.read_parquet(data_dir() / "fleets" / f"{name}.parquet").with_columns(
        pl.col("time").dt.epoch("ns")
    )
    long = table.unpivot(index=["sensor", "time"], variable_name="field").drop_nulls()
    return frames.readings(long.sort("time", maintain_order=True))


def with_faults(readings: pl.DataFrame, seed: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Alter a quarter of the series that span the record, from 40 to 60% of the way through."""
    rng, value = np.random.default_rng(seed), pl.col("value")
    first, last = readings.select(pl.min("time"), last=pl.max("time")).row(0)
    series = readings.group_by("sensor", "field").agg(
        spans=(pl.min("time") < first + (last - first) // 10)
        & (pl.max("time") > last - (last - first) // 10),
        size=value.quantile(0.75) - value.quantile(0.25),
        median=value.median(),
    )
    parts = series.filter("spans").sort("field", "sensor").partition_by("field")
    faults = pl.concat(part[rng.permutation(part.height)[: round(part.height / 4)]] for part in parts)
    faults = faults.with_columns(
        fault=pl.Series([FAULTS[(seed + i) % 3] for i in range(faults.height)]),
        onset=pl.Series(first + (rng.uniform(0.4, 0.6, faults.height) * (last - first)).astype(np.int64)),
        size=pl.col("size") * rng.choice([-1, 1], faults.height),
    )
    since, size = pl.col("time") - pl.col("onset"), pl.col("size")
    change = pl.when(fault="offset").then(size / 2).when(fault="drift").then(size * (since / (10 * DAY)))
    change = pl.when(since >= 0).then(change.otherwise((pl.col("median") - value) / 2)).otherwise(0)
    altered = readings.join(faults, on=["sensor", "field"], how="left", maintain_order="left")
    return altered.with_columns(value + change).select(readings.columns), faults


def drifts(readings: pl.DataFrame, **settings: object) -> pl.DataFrame:
    verdicts = harness.run(PeerSettings(**settings), readings)
    return harness.run(IncidentSettings(storm_sensors=None), verdicts).filter(kind="drift")


def trial(readings: pl.DataFrame, seed: int) -> tuple[pl.DataFrame, int]:
    """The faults, each with its `delay` and `text` if it was found, and the number of false incidents."""
    altered, faults = with_faults(readings, seed)
    opened = drifts(altered).filter(state="open").join(faults, on=["sensor", "field"], how="left")
    delay = pl.col("time") - pl.col("onset")
    found = (
        opened.filter(delay.is_between(0, FOUND_WITHIN))
        .sort("time")
        .unique(["sensor", "field"], keep="first")
    )
    found = faults.join(
        found.select("sensor", "field", "text", delay=delay), on=["sensor", "field"], how="left"
    )
    return found, opened.filter((delay < 0).fill_null(True)).height


def sensor_weeks(readings: pl.DataFrame) -> float:
    return readings.n_unique(["sid", pl.col("time") // HOUR]) / 168


def with_neighbours(readings: pl.DataFrame, **settings: object) -> pl.DataFrame:
    """The incidents of the recommended flow."""
    nodes = {
        "detect": {"type": "detect.auto", "wires": ["incidents"]},
        "peers": {"type": "detect.peers", **settings, "wires": ["incidents"]},
        "incidents": {"type": "incidents", "escalate": True},
    }
    return records_of(readings, nodes, "incidents")


def main() -> None:
    print(
        "| Fleet | Found | Offset | Drift | Gain | Median delay | Kind named at once | False, per sensor-week |"
    )
    print("|---" * 8 + "|")
    for name in ("sofia", "beijing"):
        readings = fleet(name)
        trials = [trial(readings, seed) for seed in SEEDS]
        faults = pl.concat(found for found, _ in trials).with_columns(found=pl.col("delay").is_not_null())
        shares = [faults["found"].mean(), *(faults.filter(fault=fault)["found"].mean() for fault in FAULTS)]
        named = faults.select(pl.col("text").str.contains(pl.col("fault").replace(WORDS)).mean()).item()
        false = np.mean([count for _, count in trials]) / sensor_weeks(readings)
        delay = faults.select(pl.median("delay") / DAY).item()
        cells = " | ".join(f"{share:.0%}" for share in shares)
        print(f"| {name} | {cells} | {delay:.1f} days | {named:.0%} | {false:.3f} |", flush=True)
    readings = sofia_fleet()
    weekly = grave_rates(readings, with_neighbours(readings))[0]
    print(f"\nUntouched Sofia, with detect.auto too: {weekly:.2f} grave incidents per sensor and week")
    for name, alike in (("solar", True), ("sensorscope", False)):
        ranking = health(harness.run(PeerSettings(alike=alike), fleet(name)).lazy())
        print(
            f"{name}:",
            ", ".join(f"{sensor} {share:.0f}" for sensor, share in ranking.select("sensor", "health").rows()),
        )


if __name__ == "__main__":
    main()
