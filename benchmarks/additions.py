"""What further nodes and an open console cost a flow: `python -m benchmarks.additions [SENSORS [READINGS [NAME]]]`."""

import statistics
import sys
import tempfile
import time

from tests.launch import Oddflow, write_flow

PAGES = ("overview", "incidents", "sensors", "sensor", "ranking")
RULE = {"type": "detect.rule", "when": "temperature > 500", "for": "20m", "wires": ["incidents"]}
# The first node of each takes the source's readings. One that is wired to `detect` stands before it.
ADDITIONS = {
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
    # Each field is a group, and a simulated sensor has at most 64.
    "detect.peers, 64 groups": {"peers": {"type": "detect.peers", "wires": ["incidents"]}},
    "an open console": {},
}
TURNS = 3


def rate(fleet: dict, added: dict, times: dict[str, list[float]] | None = None) -> float:
    wires = [*list(added)[:1], *([] if "filter" in added else ["detect"])]
    nodes = {
        "in": {"type": "simulate.in", **fleet, "wires": wires},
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


def main(sensors: int = 100_000, readings: int = 120, chosen: str = "") -> None:
    times = {}
    print("| Added | Share of the plain flow's speed | Range |\n|---|---|---|")
    for name, added in ADDITIONS.items():
        if chosen not in name:
            continue
        fleet = {"sensors": sensors, "readings": readings}
        if "64 groups" in name:
            fleet |= {"sensors": sensors // 64, "fields": [f"field{number}" for number in range(64)]}
        rate(fleet | {"sensors": 10}, added)  # Compiles the kernels.
        # In turns, so that a slow spell of the machine falls on both.
        shares = [
            rate(fleet, added, times if "console" in name else None) / rate(fleet, {}) for _ in range(TURNS)
        ]
        print(
            f"| {name} | {statistics.median(shares):.0%} | {min(shares):.0%} to {max(shares):.0%} |",
            flush=True,
        )
    if times:
        print(
            "\nSlowest answers:", ", ".join(f"{page} {max(seconds):.2f} s" for page, seconds in times.items())
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), *sys.argv[3:])
