"""How soon verdicts reach a file when a fleet pushes to `http.in` on loopback.

Each sensor sends a reading every 10 s, in gzipped batches of 1,000 lines as from Telegraf. A verdict's latency runs
from when its batch was due to be sent until the file is seen to hold it; one that never comes counts as too slow.
History and one live round are pushed first and not timed, so that the detectors have warmed up.
"""

import argparse
import gzip
import http.client
import tempfile
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl

from oddflow.records.times import SECOND
from tests.launch import Oddflow, write_flow
from tests.needs import free_port

INTERVAL = 10 * SECOND
BATCH = 1000
LIMIT_SECONDS = 2.0


class Fleet:
    def __init__(self, sensors: int, port: int) -> None:
        self._port = port
        self._random = np.random.default_rng(0)
        number = pl.int_range(sensors)
        self.series = pl.select(
            pl.format("boiler,site=site{},unit=u{} temperature=", number % 100, number)
        ).to_series()

    def send(self, first: int, count: int, moment: int) -> None:
        series = self.series.slice(first, count)
        values = pl.Series(self._random.normal(70, 1, len(series)).round(2)).cast(pl.String)
        body = gzip.compress((series + values + f" {moment}\n").str.join().item().encode(), 1)
        for _ in range(300):
            with closing(http.client.HTTPConnection("127.0.0.1", self._port, timeout=60)) as connection:
                connection.request("POST", "/api/v2/write", body, {"Content-Encoding": "gzip"})
                if (status := connection.getresponse().status) != 503:
                    break
            time.sleep(1)
        if status != 204:
            raise RuntimeError(f"http.in answered {status}")


def nodes(port: int) -> dict[str, dict[str, object]]:
    return {
        "readings": {"type": "http.in", "port": port, "wires": ["detect"]},
        "detect": {"type": "detect.auto", "wires": ["group", "verdicts"]},
        "group": {"type": "incidents", "wires": ["incidents"]},
        "verdicts": {"type": "file.out", "path": "verdicts.csv"},
        "incidents": {"type": "file.out", "path": "incidents.csv"},
    }


def push_live(fleet: Fleet, rounds: int, path: Path) -> pl.DataFrame:
    """Gives the file's `size` whenever it was `seen`, until well after the last batch."""
    sensors, start = len(fleet.series), time.time_ns()
    schedule = [
        (start + turn * INTERVAL + first * INTERVAL // sensors, first)
        for turn in range(rounds)
        for first in range(0, sensors, BATCH)
    ]
    sizes = []
    sent: list[Future[None]] = []
    with ThreadPoolExecutor(8) as senders:
        while (now := time.time_ns()) < schedule[-1][0] + 5 * SECOND:
            while len(sent) < len(schedule) and schedule[len(sent)][0] <= now:
                due, first = schedule[len(sent)]
                sent.append(senders.submit(fleet.send, first, BATCH, due))
            sizes.append((path.stat().st_size, time.time_ns()))
            time.sleep(0.01)
    for request in sent:
        request.result()
    return pl.DataFrame(sizes, ["size", "seen"], orient="row")


def latencies(path: Path, sizes: pl.DataFrame) -> pl.DataFrame:
    with path.open("rb") as file:
        header = file.readline()
        file.seek(sizes["size"][0])
        added = file.read(sizes["size"][-1] - sizes["size"][0])
    ends = np.flatnonzero(np.frombuffer(added, np.uint8) == ord("\n")) + 1
    verdicts = pl.read_csv(header + added[: ends.max(initial=0)], infer_schema=False)
    seen = sizes["seen"].gather(np.searchsorted(sizes["size"].to_numpy(), sizes["size"][0] + ends))
    due = verdicts["time"].str.to_datetime("%Y-%m-%dT%H:%M:%S%.fZ", time_unit="ns").dt.epoch("ns")
    return pl.DataFrame({"seconds": (seen - due) / SECOND, "scored": verdicts["score"].is_not_null()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=13, help="timed readings a sensor, 10 s apart")
    parser.add_argument("--history", type=int, default=60, help="readings a sensor that are pushed first")
    parser.add_argument("--local", action="store_true", help="without Ray")
    options = parser.parse_args()
    sensors, port = options.sensors, free_port()
    fleet = Fleet(sensors, port)
    with tempfile.TemporaryDirectory() as folder:
        flow, path = write_flow(folder, nodes(port)), Path(folder, "verdicts.csv")
        with Oddflow("run", flow, *["--local"] * options.local) as process:
            process.until(lambda: process.status().get("status") == "running", "the start")
            began = time.time_ns()
            for turn in range(-options.history, 0):
                for first in range(0, sensors, 10 * BATCH):
                    fleet.send(first, 10 * BATCH, began + turn * INTERVAL)
            history = sensors * options.history
            process.until(lambda: process.status().get("readings", 0) >= history, "the history", 900)
            # Pushing the history took time in which the fleet was silent. This round ends that incident.
            push_live(fleet, 1, path)
            sizes = push_live(fleet, options.rounds, path)
            checkpoints = process.status()["checkpoint"]
        found = latencies(path, sizes)
    total, seconds = sensors * options.rounds, found["seconds"]
    where = "in one process" if options.local else "on Ray"
    print(f"{sensors:,} sensors {where}, {total:,} timed readings, checkpoints taken: {checkpoints}\n")
    print("| Figure | Measured |\n|---|---|")
    print(f"| Verdicts within {LIMIT_SECONDS:g} s | {(seconds <= LIMIT_SECONDS).sum() / total:.2%} |")
    for name, share in [("Median", 0.5), ("99th percentile", 0.99), ("Slowest", 1.0)]:
        print(f"| {name} | {seconds.quantile(share) or float('nan'):.2f} s |")
    print(f"| Verdicts seen | {found.height / total:.2%} |")
    print(f"| Verdicts with a score | {found['scored'].sum() / total:.2%} |")


if __name__ == "__main__":
    main()
