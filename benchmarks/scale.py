"""Memory and time per reading as the fleet grows, and with `--soak` memory over time as sensors come and go."""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.fleet import launch, plain_graph, rate
from tests.launch import Oddflow

# Past the warm-up, so that all of each series' state is in use.
READINGS = 120
GB = 1e9


def sample_memory(process: Oddflow, seconds: float) -> list[int]:
    samples, end = [], time.monotonic() + seconds
    while process.process.poll() is None and time.monotonic() < end:
        samples.append(process.memory())
        time.sleep(1)
    return samples


def growth(scratch: Path) -> None:
    small, large = (plain_graph(sensors=sensors, readings=READINGS) for sensors in (50_000, 500_000))
    rate(scratch / "compiling", plain_graph(sensors=50, readings=1000))
    small_ns, large_ns = 1e9 / rate(scratch / "small", small), 1e9 / rate(scratch / "large", large)
    # Apart from the timing, as reading the memory maps takes CPU.
    peaks = []
    for readings in (READINGS, READINGS + 10):
        large["readings"]["readings"] = readings
        with launch(scratch / "measured", large) as process:
            peaks.append(max(sample_memory(process, 3600)))
            process.summary()
    print("| Figure | Measured | Target |\n|---|---|---|")
    print(f"| Time per reading, 50,000 sensors | {small_ns:.0f} ns | |")
    print(
        f"| Time per reading, 500,000 sensors | {large_ns:.0f} ns, {large_ns / small_ns:.2f} times | 1.5 times |"
    )
    print(f"| Peak memory of all processes, 500,000 sensors | {peaks[0] / GB:.2f} GB | 4 GB |")
    print(f"| The same when continuing from a checkpoint | {peaks[1] / GB:.2f} GB | 4 GB |")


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
    print("| Fifth of the run | Mean memory of all processes (target: flat) |\n|---|---|")
    for i in range(5):
        print(f"| {i + 1} | {sum(samples[i * fifth : (i + 1) * fifth]) / fifth / GB:.3f} GB |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--soak", type=float, metavar="MINUTES")
    minutes = parser.parse_args().soak
    with tempfile.TemporaryDirectory() as scratch:
        soak(Path(scratch), minutes) if minutes else growth(Path(scratch))


if __name__ == "__main__":
    main()
