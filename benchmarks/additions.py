"""What further nodes and an open console cost a flow: `python -m benchmarks.additions [SENSORS [READINGS]]`."""

import sys
import tempfile
import time

from tests.launch import Oddflow, write_flow

PAGES = ("overview", "incidents", "sensors", "sensor", "ranking")
RULE = {"type": "detect.rule", "when": "temperature > 500", "for": "20m", "wires": ["incidents"]}
# The first node of each takes the source's readings. One that is wired to `detect` stands before it.
ADDITIONS = {
    "nothing": {},
    "derive, filter and a rule": {
        "derive": {
            "type": "derive",
            "fields": {"temperature": "temperature * 1.8 + 32"},
            "wires": ["filter"],
        },
        "filter": {"type": "filter", "where": "value > -1000", "wires": ["detect", "rule"]},
        "rule": RULE,
    },
    "predict.limit": {
        "limit": {"type": "predict.limit", "above": 500, "horizon": "1d", "wires": ["incidents"]}
    },
    "detect.peers, one group": {"peers": {"type": "detect.peers", "wires": ["incidents"]}},
    "an open console": {},
}


def rate(sensors: int, readings: int, added: dict, times: dict[str, list[float]] | None = None) -> float:
    wires = [*list(added)[:1], *([] if "filter" in added else ["detect"])]
    nodes = {
        "in": {"type": "simulate.in", "sensors": sensors, "readings": readings, "wires": wires},
        "detect": {"type": "detect.auto", "wires": ["incidents"]},
        "incidents": {"type": "incidents"},
    }
    with tempfile.TemporaryDirectory() as folder:
        flow = write_flow(folder, nodes | added)
        with Oddflow("run", flow, "--local", "--log-format", "json") as running:
            while times is not None and running.process.poll() is None:
                for page in PAGES:
                    started = time.monotonic()
                    if running.get(f"/api/{page}", q="sensor-0007"):
                        times.setdefault(page, []).append(time.monotonic() - started)
                time.sleep(3)
            summary = running.summary()
    return summary["readings"] / summary["seconds"]


def main(sensors: int = 100_000, readings: int = 120) -> None:
    times, rates = {}, {}
    for added in ADDITIONS.values():
        if added:
            rate(10, 100, added)  # Compiles the kernels.
    print("| Added | Readings/s | Share of the plain flow |\n|---|---|---|")
    for name, added in ADDITIONS.items():
        rates[name] = rate(sensors, readings, added, times if "console" in name else None)
        print(f"| {name} | {rates[name]:,.0f} | {rates[name] / rates['nothing']:.0%} |", flush=True)
    print("\nSlowest answers:", ", ".join(f"{page} {max(seconds):.2f} s" for page, seconds in times.items()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
