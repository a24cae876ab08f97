"""Kills parts of a running flow, and compares all that it wrote with an undisturbed run.

The flow reads a real InfluxDB and writes to it, to files and to a stand-in for Grafana.
"""

import argparse
import contextlib
import random
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import psutil

from benchmarks.fleet import load_simulated
from oddflow.flows.registry import node_types
from tests.launch import Oddflow, write_flow
from tests.needs import wait_until
from tests.runtime.helpers import OUTPUTS, whole_graph, written
from tests.servers.grafana import Grafana
from tests.servers.influxdb import InfluxDB
from tests.servers.ray_cluster import RayCluster

VICTIMS = (
    "driver",
    "Group",
    "Shard",
    "Predictor",
    "driver",
    "Supervisor",
    "Retrainer",
    "Fleet",
    "driver",
    "Sink",
    "Source",
)
_ONWARD = {"wires": ["results", "more"]}
WIDER = {
    "derive": {"type": "derive", "fields": {"doubled": "2 * temperature"}, "wires": ["filter"]},
    "filter": {"type": "filter", "where": "field = 'doubled'", "wires": ["rule"]},
    "rule": {"type": "detect.rule", "when": "doubled > 55", "for": "20m", **_ONWARD},
    "peers": {"type": "detect.peers", "every": "10m", **_ONWARD},
    "limit": {"type": "predict.limit", "above": 28, "horizon": "2h", **_ONWARD},
    "failure": {"type": "predict.failure", "event": "temperature > 26", "horizon": "4h", **_ONWARD},
    "more": {"type": "incidents", "wires": ["results"]},
}
Results = dict[str, pl.DataFrame]


def _add_remaining_types(nodes: dict[str, dict]) -> None:
    used = {node["type"] for node in nodes.values()}
    for name, model in node_types().items():
        if name in used or model.role not in ("shard", "predictor"):
            continue
        nodes[name] = {
            "type": name,
            **{key: value for key, value in model.example.items() if key != "retrain"},
        }
        nodes["readings" if "reading" in model.takes else "detect"]["wires"].append(name)
        nodes[name]["wires"] = ["results"]
        if model.gives == "reading":
            nodes[name]["wires"] = [f"{name}.detect"]
            nodes[f"{name}.detect"] = {"type": "detect.auto", "lean": True, "wires": ["results"]}


@dataclass
class Rig:
    server: InfluxDB
    folder: Path
    # With every type of node that stands between a source and a sink.
    wide: bool = False

    def __post_init__(self) -> None:
        self.bucket = self.server.database()
        self.readings = load_simulated(self.server, self.bucket, sensors=12, readings=1500, fault_rate=0.004)
        self._runs = 0
        with self._flow() as (path, collect), Oddflow("run", path, "--local") as process:
            assert process.wait() == 0, process.err
            self.expected = collect()
        assert all(frame.height for frame in self.expected.values()), (
            "the flow must give every kind of record"
        )

    def kill(self, victims: Sequence[str], seed: int) -> list[str]:
        """SIGKILL to each in turn, at random points of one run. Returns the outputs that differ."""
        chance, victims = random.Random(seed), list(victims)
        stretch = self.readings / len(victims)
        with self._flow(shards=2 if seed % 3 == 1 else 1) as (path, collect):
            while True:
                with Oddflow("run", path, "--log-format", "json") as process:
                    read = losses = 0
                    while victims:
                        process.until_read(read + int(stretch * chance.uniform(0.1, 0.6)))
                        if (victim := victims.pop(0)) == "driver":
                            _kill_driver(process, chance)
                            break
                        read = _kill_actor(process, victim, chance)
                        losses += victim != "Retrainer"
                    else:
                        summary = process.summary()
                        assert summary["readings"] > 0, "the run had ended before the kill"
                        assert summary["recoveries"] == losses, process.err
                        return self._differences(collect())

    def remove_node(self) -> list[str]:
        with RayCluster() as cluster, self._flow(shards=3) as (path, collect):
            arguments = ("run", path, "--address", cluster.address, "--log-format", "json")
            with Oddflow(*arguments, env=cluster.environment) as process:
                process.until_read(self.readings // 3)
                hosted = [psutil.Process(raylet).children() for raylet in cluster.raylets]
                assert all(any("ray::" in "".join(p.cmdline()) for p in node) for node in hosted), (
                    "not spread"
                )
                cluster.remove_node()
                assert process.summary()["recoveries"] >= 1
            return self._differences(collect())

    def stop_influxdb(self, seconds: float) -> list[str]:
        with self._flow() as (path, collect), Oddflow("run", path, "--log-format", "json") as process:
            process.until_read(self.readings // 3)
            self.server.stop()
            time.sleep(seconds)
            assert process.process.poll() is None, process.log()
            self.server.start()
            process.summary()
            return self._differences(collect())

    @contextlib.contextmanager
    def _flow(self, shards: int = 2):
        self._runs += 1
        folder, results = self.folder / str(self._runs), self.server.database()
        with Grafana() as grafana:
            nodes = whole_graph()
            nodes["readings"] = {
                "type": "influxdb.in",
                "url": self.server.url,
                "bucket": self.bucket,
                "measurement": "fleet",
                "start": "2025-01-06",
                "stop": "2025-01-12",
                "wires": nodes["readings"]["wires"],
            }
            nodes["results"] = {"type": "influxdb.out", "url": self.server.url, "bucket": results}
            nodes["marks"] = {"type": "grafana.annotations", "url": grafana.url, "token": grafana.token}
            for name in ("detect", "fitted", "drift", "forewarn", "group"):
                nodes[name]["wires"].append("results")
            nodes["group"]["wires"].append("marks")
            if self.wide:
                nodes |= WIDER
                nodes["readings"]["wires"] += ["derive", "peers", "limit", "failure"]
                _add_remaining_types(nodes)
            # Checkpoints follow each other as closely as they can, so that kills fall into them.
            runtime = {"shards": shards, "batch_size": 200, "checkpoint_every": "0s"}

            def collect() -> Results:
                found = {f"{name}.csv": written(folder / f"{name}.csv") for name in OUTPUTS}
                for name in OUTPUTS:
                    found[name] = _table(self.server.query(results, f"SELECT * FROM oddflow_{name}"))
                marks = [
                    one | {"id": 0, "tags": " ".join(one["tags"])} for one in grafana.annotations.values()
                ]
                return found | {"annotations": _table(marks)}

            yield write_flow(folder, nodes, state="state", runtime=runtime), collect
        self.server.results(f'DROP DATABASE "{results}"')

    def _differences(self, found: Results) -> list[str]:
        return [name for name, expected in self.expected.items() if not found[name].equals(expected)]


def _kill_driver(process: Oddflow, chance: random.Random) -> None:
    time.sleep(chance.uniform(0, 0.2))
    assert process.process.poll() is None, "the run ended before the kill"
    process.family()
    process.process.kill()
    wait_until(lambda: not process.family(), what="Ray's processes to end with their driver")


def _kill_actor(process: Oddflow, role: str, chance: random.Random) -> int:
    """Gives the readings that the run has counted once it has noticed."""
    found = process.until(lambda: [actor for own, actor in process.actors() if own == role], role)
    before = process.until(process.status, "the status")["recoveries"]
    time.sleep(chance.uniform(0, 0.2))
    chance.choice(found).kill()
    if role != "Retrainer":  # Its job goes to a new one, with no recovery.
        process.until(lambda: process.status().get("recoveries", 0) > before, "the recovery")
    return process.until(process.status, "the status")["readings"]


def _table(rows: list[dict]) -> pl.DataFrame:
    table = pl.DataFrame(rows, infer_schema_length=None)
    return table.select(sorted(table.columns)).sort(sorted(table.columns)) if rows else table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--kills", type=int, default=5, help="in each trial")
    parser.add_argument("--first", type=int, default=0, help="the first trial's seed")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, InfluxDB(Path(scratch, "influxdb")) as server:
        rig = Rig(server, Path(scratch), wide=True)
        print("Compared:", ", ".join(f"{frame.height:,} {name}" for name, frame in rig.expected.items()))
        print("\n| Disturbance | Outputs that differ |\n|---|---|")

        def show(what: str, differences: list[str]) -> None:
            print(f"| {what} | {', '.join(differences) or 'none'} |", flush=True)

        for seed in range(arguments.first, arguments.first + arguments.trials):
            victims = [VICTIMS[(seed * arguments.kills + n) % len(VICTIMS)] for n in range(arguments.kills)]
            show(f"seed {seed}: SIGKILL to {', '.join(victims).lower()}", rig.kill(victims, seed))
        show("one of three Ray nodes removed", rig.remove_node())
        show("InfluxDB stopped for 60 s", rig.stop_influxdb(60))


if __name__ == "__main__":
    main()
