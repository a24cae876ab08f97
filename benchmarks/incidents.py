"""How well and how fast `incidents` works, behind `detect.auto`, on simulated faults and on the Sofia sensors."""

import time

import polars as pl

from benchmarks.data import data_dir
from oddflow.connectors.simulator.source import labels
from oddflow.node import harness
from oddflow.node.base import Clock, Context, build
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, HOUR
from oddflow.specs.auto import AutoSettings
from oddflow.specs.incidents import IncidentSettings
from oddflow.specs.simulate import SimulateIn

# An incident answers a fault if it opens during it or within this many readings after.
GRACE = 5


def incidents_of(readings: pl.DataFrame) -> pl.DataFrame:
    """Each incident's latest record, with the time it `opened`."""
    records = harness.run(IncidentSettings(), harness.run(AutoSettings(), readings))
    return records.with_columns(opened=pl.col("time").first().over("id")).unique("id", keep="last")


def answers(fleet: SimulateIn) -> pl.DataFrame:
    """Each simulated fault, with the `cause_found` and `kind_found` of its first incident and their `count`."""
    incidents = incidents_of(pl.concat(harness.drain(harness.make(fleet))))
    faults = labels(fleet).with_row_index()
    # A change is a single moment, and the detector may take a while to notice it.
    grace = pl.when(pl.col("kind") == "change").then(4 * GRACE).otherwise(GRACE) * fleet.interval
    found = (
        faults.join(incidents, on="sensor", suffix="_found")
        .filter(pl.col("opened").is_between("start", pl.col("end") + grace))
        .sort("opened")
        .group_by("index")
        .agg(pl.first("cause_found", "kind_found"), count=pl.len())
    )
    return faults.join(found, on="index", how="left")


def sofia_readings(sensor: str) -> pl.DataFrame:
    table = pl.read_csv(data_dir() / "sofia" / f"{sensor}.csv", infer_schema=False)
    long = table.unpivot(["pressure", "temperature", "humidity"], index="timestamp", variable_name="field")
    time = pl.col("timestamp").str.to_datetime(time_unit="ns").dt.epoch("ns")
    return frames.readings(
        long.with_columns(time=time, sensor=pl.lit(sensor)).sort("time", maintain_order=True)
    )


def dead_sensor_incidents() -> pl.DataFrame:
    """The incidents that open while the temperature of Sofia's sensor 2040 is dead."""
    readings = sofia_readings("2040")
    died = readings.filter(field="temperature", value=-145.12)["time"].min()
    return incidents_of(readings).filter(pl.col("opened") >= died)


def sofia_fleet() -> pl.DataFrame:
    """The readings of all Sofia sensors but the dead one."""
    sensors = [path.stem for path in sorted((data_dir() / "sofia").glob("*.csv")) if path.stem != "2040"]
    return pl.concat(map(sofia_readings, sensors)).sort("time", maintain_order=True)


def grave_rates(readings: pl.DataFrame, records: pl.DataFrame) -> tuple[float, float]:
    """Incidents above `info`, silences aside: per 168 hours in which a sensor reported, and on its first day."""
    grave = records.filter(pl.col("severity") != "info", pl.col("kind") != "gap").unique("id", keep="first")
    born = readings.group_by("sensor").agg(born=pl.min("time"))
    early = grave.join(born, on="sensor").filter(pl.col("time") < pl.col("born") + DAY)
    return grave.height / (
        readings.n_unique(["sid", pl.col("time") // HOUR]) / 168
    ), early.height / born.height


def sofia_rates() -> tuple[float, float]:
    readings = sofia_fleet()
    settings = IncidentSettings(escalate=True, storm_sensors=None)
    return grave_rates(readings, harness.run(settings, harness.run(AutoSettings(), readings)))


def costs(sensors: int, readings: int) -> tuple[float, float, float, float]:
    """CPU nanoseconds per reading of the simulator, the detector, the shard's part and the merger."""
    source = harness.make(SimulateIn(sensors=sensors, readings=readings, faults_after=100))
    detector, shard = harness.make(AutoSettings()), harness.make(IncidentSettings())
    merger = build(IncidentSettings(), Context(), merger=True)
    spent, rows, clock = [0.0] * 4, 0, Clock(0)
    while not clock.final:
        marks = [time.process_time()]
        chunk = source.read()
        frame, clock = chunk.readings, chunk.clock
        rows += frame.height
        marks.append(time.process_time())
        for node, kind in ((detector, Kind.READING), (shard, Kind.VERDICT), (merger, Kind.INCIDENT)):
            frame = node.process([Batch(kind, "input", frame)], clock)
            marks.append(time.process_time())
        spent = [
            total + after - before for total, before, after in zip(spent, marks, marks[1:], strict=False)
        ]
    simulating, detecting, following, merging = (1e9 * total / rows for total in spent)
    return simulating, detecting, following, merging


def main() -> None:
    print("| Figure | Measured |\n|---|---|")
    for fields in (["temperature"], ["temperature", "humidity", "pressure"]):
        faults = answers(SimulateIn(sensors=200, readings=4000, fields=fields, seed=1))
        found, name = faults.drop_nulls("count"), f"{len(fields)} field{'s' * (len(fields) > 1)}"
        print(f"| Simulated faults found, {name} | {found.height} of {faults.height} |")
        print(f"| Cause right, {name} | {(found['cause'] == found['cause_found']).mean():.1%} |")
        print(f"| Incidents per fault found, {name} | {found['count'].mean():.2f} |")
    if (data_dir() / "sofia").is_dir():
        dead = dead_sensor_incidents().filter(field="temperature")
        causes = ", ".join(dead["cause"])
        print(f"| Incidents for Sofia 2040's dead temperature | {dead.height} ({causes}) |")
    simulating, detecting, following, merging = costs(20_000, 400)
    print(f"| `simulate.in`, readings per CPU second | {1e3 / simulating:.1f} M |")
    print(f"| `incidents` per verdict, in a shard | {following:.0f} ns; the detector took {detecting:.0f} |")
    print(f"| `incidents` per verdict, in the merger | {merging:.0f} ns |")


if __name__ == "__main__":
    main()
