"""Kills parts of a flow while readings are pushed to it over HTTP and MQTT, and looks for each acknowledged one."""

import contextlib
import random
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from tests.launch import Oddflow, write_flow
from tests.needs import free_port
from tests.push.helpers import post
from tests.servers.mosquitto import Mosquitto

VICTIMS = ("Source", "driver", "Shard", "Fleet", "Source", "driver")


@dataclass(frozen=True)
class Outcome:
    by_http: int
    by_mqtt: int
    lost: int
    doubled: int


def values(path: Path) -> list[float]:
    """Of a file that may still be written to."""
    whole_lines = path.read_bytes().rpartition(b"\n")[0]
    return pl.read_csv(whole_lines, infer_schema=False)["value"].cast(pl.Float64).to_list()


@contextlib.contextmanager
def _sending(port: int, broker: Mosquitto, acknowledged: set[int]) -> Iterator[None]:
    """Every reading has a value of its own: positive over HTTP, negative over MQTT."""
    stop = threading.Event()

    def by_http(number: int) -> list[int]:
        try:
            # The padding fills the spool, so that its old segments are deleted meanwhile.
            return [number] * (post(port, f"m,id=web v={number}\n#{'-' * 500}").status == 204)
        except OSError:
            return []

    def by_mqtt(number: int) -> list[int]:
        numbers = [-10 * number - i for i in range(10)]
        broker.publish([("p/bus", str(each)) for each in numbers])
        return numbers

    def keep_sending(send: Callable[[int], list[int]]) -> None:
        number = 0
        while not stop.wait(0.01):
            acknowledged.update(send(number := number + 1))

    senders = [threading.Thread(target=keep_sending, args=[send]) for send in (by_http, by_mqtt)]
    for sender in senders:
        sender.start()
    try:
        yield
    finally:
        stop.set()
        for sender in senders:
            sender.join()


def _after_checkpoints(process: Oddflow, count: int) -> None:
    goal = (process.status().get("checkpoint") or 0) + count
    process.until(lambda: (process.status().get("checkpoint") or 0) >= goal, "checkpoints")


def trial(folder: Path, broker: Mosquitto, victims: Sequence[str], *flags: str) -> Outcome:
    port, chance, acknowledged = free_port(), random.Random(0), set()
    nodes = {
        "web": {"type": "http.in", "port": port, "spool_size": "200KB", "wires": ["detect"]},
        "bus": {"type": "mqtt.in", "url": broker.url, "topic": "p/{id}", "wires": ["detect"]},
        "detect": {"type": "detect.auto", "wires": ["verdicts"]},
        "verdicts": {"type": "file.out", "path": "verdicts.csv"},
    }
    flow = write_flow(folder, nodes, runtime={"checkpoint_every": "1s"})
    with contextlib.ExitStack() as processes:

        def start() -> Oddflow:
            started = processes.enter_context(Oddflow("run", flow, *flags))
            started.until(lambda: started.status().get("status") == "running", "the start")
            return started

        process = start()
        with _sending(port, broker, acknowledged):
            for victim in victims:
                _after_checkpoints(process, 2)
                time.sleep(chance.uniform(0, 1))
                if victim == "driver":
                    process.kill()
                    process = start()
                else:
                    before = process.status()["recoveries"]
                    chance.choice([actor for role, actor in process.actors() if role == victim]).kill()
                    process.until(lambda p=process, n=before: p.status()["recoveries"] > n, "the recovery")
            _after_checkpoints(process, 1)
        deadline = time.monotonic() + 60
        while acknowledged - set(values(folder / "verdicts.csv")) and time.monotonic() < deadline:
            time.sleep(0.2)
        process.interrupt()
        assert process.wait() == 0, process.err
    written, by_http = values(folder / "verdicts.csv"), sum(number > 0 for number in acknowledged)
    lost, doubled = len(acknowledged - set(written)), len(written) - len(set(written))
    return Outcome(by_http, len(acknowledged) - by_http, lost, doubled)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, Mosquitto(Path(scratch, "broker")) as broker:
        found = trial(Path(scratch), broker, VICTIMS)
    print("| SIGKILL to | Acknowledged: HTTP, MQTT | Lost | Doubled |\n|---|---|---|---|")
    print(
        f"| {', '.join(VICTIMS).lower()} | {found.by_http:,}, {found.by_mqtt:,} | {found.lost} | {found.doubled} |"
    )


if __name__ == "__main__":
    main()
