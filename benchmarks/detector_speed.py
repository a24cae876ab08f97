"""Readings per CPU second and bytes per series of the whole `detect.auto` node, beside HalfSpaceTrees."""

import time

import numpy as np

from benchmarks.rivals import trees_rate
from oddflow.methods.auto.parameters import BLOCK
from oddflow.methods.auto.views.shape import HISTORY, WINDOW
from oddflow.node import harness
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.auto import AutoSettings
from oddflow.specs.simulate import SimulateIn

WARM_READINGS = 7 * BLOCK
TIMED_READINGS = 3 * BLOCK


def node_cost(sensors: int, lean: bool) -> tuple[float, float, float]:
    """Readings per second of warmed-up, interleaved sensors, that over the peer's, and bytes of state for each.

    The peer is timed between the batches, as the machine's speed varies.
    """
    fleet = SimulateIn(sensors=sensors, readings=WARM_READINGS + TIMED_READINGS, faults_after=WARM_READINGS)
    source, detector = harness.make(fleet), harness.make(AutoSettings(lean=lean))
    seen, timed, spent, peer = 0, 0, 0.0, []
    while True:
        chunk = source.read()
        if seen >= sensors * WARM_READINGS > 0 == timed and not lean:
            # A search of the shapes costs most once their history is full, which would take 8,000 readings.
            shapes = detector.units["costly"]["shapes"]
            shapes["points"] += HISTORY
            shapes["history"] = np.random.default_rng(0).random(HISTORY + WINDOW)
        started = time.process_time()
        detector.process([Batch(Kind.READING, "input", chunk.readings)], chunk.clock)
        if seen >= sensors * WARM_READINGS:
            timed, spent = timed + chunk.readings.height, spent + time.process_time() - started
            peer.append(1 / trees_rate(readings=2000))
        seen += chunk.readings.height
        if chunk.clock.final:
            size = sum(table.nbytes for table in detector.tables.values()) / sensors
            return timed / spent, timed / spent * float(np.mean(peer)), size


def main() -> None:
    print("| 100,000 sensors | Readings/s | Times HalfSpaceTrees | Bytes a series |\n|---|---|---|---|")
    for name, lean in (("`detect.auto`", False), ("`lean: true`", True)):
        rate, ratio, size = node_cost(100_000, lean)
        print(f"| {name} | {rate:,.0f} | {ratio:.0f} | {size:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
