"""Readings per CPU second and bytes per series of the whole `detect.auto` node, beside HalfSpaceTrees."""

import time

from benchmarks.peers import trees_rate
from oddflow.methods.auto.state import BLOCK
from oddflow.node import harness
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.auto import AutoSettings
from oddflow.specs.simulate import SimulateIn

# Every view but the profiles' is judging by then.
WARM_READINGS = 7 * BLOCK
TIMED_READINGS = 2 * BLOCK


def node_cost(sensors: int) -> tuple[float, float]:
    """Readings per second of warmed-up, interleaved sensors, and bytes of state for each."""
    fleet = SimulateIn(sensors=sensors, readings=WARM_READINGS + TIMED_READINGS, faults_after=WARM_READINGS)
    source, detector = harness.make(fleet), harness.make(AutoSettings())
    seen, timed, spent = 0, 0, 0.0
    while True:
        chunk = source.read()
        started = time.process_time()
        detector.process([Batch(Kind.READING, "input", chunk.readings)], chunk.clock)
        if seen >= sensors * WARM_READINGS:
            timed, spent = timed + chunk.readings.height, spent + time.process_time() - started
        seen += chunk.readings.height
        if chunk.clock.final:
            return timed / spent, sum(table.nbytes for table in detector.tables.values()) / sensors


def main() -> None:
    costs, peer = {sensors: node_cost(sensors) for sensors in (50_000, 100_000, 500_000)}, trees_rate()
    rate, size = costs[100_000]
    print("| Figure | Measured | Target |\n|---|---|---|")
    print(f"| HalfSpaceTrees, readings/s | {peer:,.0f} | |")
    print(f"| detect.auto with 100,000 sensors, readings/s | {rate:,.0f} | |")
    print(f"| Ratio | {rate / peer:.0f} | at least 30 |")
    print(
        f"| Time per reading, 500,000 over 50,000 sensors | {costs[50_000][0] / costs[500_000][0]:.2f} | at most 1.5 |"
    )
    print(f"| State per series, bytes | {size:,.0f} | at most 3,000 |")


if __name__ == "__main__":
    main()
