"""Memory and time per reading as the fleet grows, and with `--soak` memory over time as sensors come and go."""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.fleet import launch, plain_graph
from tests.launch import Oddflow

# Past the warm-up, so that all of each series' state is in use.
READINGS = 100
GB = 1e9


def sample_memory(process: Oddflow, seconds: float) -> list[int]:
    samples, end = [], time.monotonic() + seconds
    while process.process.poll() is None and time.monotonic() < end:
        samples.append(process.memory())
        time.sleep(2)
    return samples


def growth(scratch: Path, sensors: int, lean: bool) -> None:
    def run(size: int, readings: int) -> tuple[float, float]:
        nodes = plain_graph(lean, sensors=size, readings=readings)
        with launch(scratch / str(size), nodes) as process:
            peak, summary = max(sample_memory(process, 3600)), process.summary()
        return 1e9 * summary["seconds"] / summary["readings"], peak / GB

    run(50, 1000)  # Compiles the kernels.
    print("| Sensors | Time per reading | Peak memory of all processes |\n|---|---|---|")
    for size in (sensors // 10, sensors):
        print("| {:,} | {:.0f} ns | {:.2f} GB |".format(size, *run(size, READINGS)), flush=True)
    print(f"| The same, continuing from a checkpoint | | {run(sensors, READINGS + 5)[1]:.2f} GB |")


def soak(scratch: Path, minutes: float) -> None:
    """20,000 sensors report every second, and each is replaced by a new one after two minutes."""
    nodes = plain_graph(sensors=20_000, readings=None, interval="1s", live=True, churn=120, faults_after=80)
    with launch(scratch, nodes, evict_after="30s") as process:
        process.until_read(1)
        samples = sample_memory(process, minutes * 60)
        process.interrupt()
        summary = process.summary()
    fifth = len(samples) // 5
    print(
        f"{summary['readings']:,} readings, {summary['nodes']['runtime']['sensors evicted']:,} sensors evicted\n"
    )
    print("| Fifth of the run | Mean memory of all processes |\n|---|---|")
    for i in range(5):
        print(f"| {i + 1} | {sum(samples[i * fifth : (i + 1) * fifth]) / fifth / GB:.3f} GB |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soak", type=float, metavar="MINUTES")
    parser.add_argument("--lean", action="store_true", help="a million sensors with `lean`, not 500,000")
    minutes, lean = parser.parse_args().soak, parser.parse_args().lean
    with tempfile.TemporaryDirectory() as scratch:
        soak(Path(scratch), minutes) if minutes else growth(Path(scratch), 10**6 if lean else 500_000, lean)


if __name__ == "__main__":
    main()
