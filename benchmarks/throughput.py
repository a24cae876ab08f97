"""Whole flows on an embedded Ray with 100,000 sensors, beside one Ray call per reading. An argument sets the turns."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.fleet import plain_graph, rate
from oddflow.actors.ray_start import embedded_ray

SENSORS, READINGS = 100_000, 200
# By default two shards get twice the batch of one, which helps too; the second shows how much.
RUNTIMES = ({"shards": 1}, {"shards": 1, "batch_size": 200_000}, {"shards": 2})
CALLS, CALLS_IN_FLIGHT = 30_000, 1000


class RunningMean:
    def __init__(self) -> None:
        self.means: dict[int, float] = {}

    def take(self, sensor: int, value: float) -> bool:
        mean = self.means[sensor] = 0.9 * self.means.get(sensor, value) + 0.1 * value
        return abs(value - mean) > 3


def one_call_per_reading() -> float:
    """The peer at its best: pipelined calls to one actor that does next to nothing."""
    with embedded_ray():
        import ray

        actor = ray.remote(RunningMean).remote()
        ray.get([actor.take.remote(0, 0.0) for _ in range(CALLS_IN_FLIGHT)])
        started = time.perf_counter()
        for first in range(0, CALLS, CALLS_IN_FLIGHT):
            ray.get([actor.take.remote(sensor, 1.0) for sensor in range(first, first + CALLS_IN_FLIGHT)])
        return CALLS / (time.perf_counter() - started)


def adaptive_graph() -> dict[str, dict]:
    nodes = plain_graph(sensors=SENSORS, readings=READINGS, faults_after=100)
    nodes["detect"]["wires"] += ["drift", "forewarn"]
    nodes["drift"] = {"type": "change.dlis", "retrain": "detect", "wires": ["incidents"]}
    nodes["forewarn"] = {"type": "predict.logistic", "horizon": 3, "wires": ["incidents"]}
    return nodes


def main(count: int = 3) -> None:
    plain = plain_graph(sensors=SENSORS, readings=READINGS, faults_after=100)
    with tempfile.TemporaryDirectory() as scratch:
        warm = adaptive_graph()
        warm["readings"] |= {"sensors": 50, "readings": 1000}
        rate(Path(scratch, "compiling"), warm)
        # In turns, so that a slow spell of the machine falls on all.
        turns = [
            [rate(Path(scratch, f"{turn}-{n}"), plain, **runtime) for n, runtime in enumerate(RUNTIMES)]
            for turn in range(count)
        ]
        one, one_large, two = zip(*turns, strict=True)
        adaptive = rate(Path(scratch, "adaptive"), adaptive_graph(), shards=2)
        lean = rate(Path(scratch, "lean"), plain_graph(True, sensors=SENSORS, readings=READINGS), shards=2)
    peer = one_call_per_reading()
    print("| Flow | Readings/s | Times the peer |\n|---|---|---|")
    for name, figures in (
        ("one Ray call per reading", [peer]),
        ("simulator, detect.auto, incidents; 1 shard", one),
        ("the same, 1 shard with the batch size of 2", one_large),
        ("the same, 2 shards", two),
        ("the same with lean, 2 shards", [lean]),
        ("with change.dlis and predict.logistic, 2 shards", [adaptive]),
    ):
        middle = statistics.median(figures)
        spread = f" ({min(figures):,.0f} to {max(figures):,.0f})" if len(figures) > 1 else ""
        print(f"| {name} | {middle:,.0f}{spread} | {middle / peer:.0f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
