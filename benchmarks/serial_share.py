"""Which share of a flow's CPU time stays serial, and what more shards would give: `python -m benchmarks.serial_share`.

The driver, the fleet actor, the planning source actor and Ray's head exist once. Readers, shards and Ray's node
processes multiply with the cluster. The projection is Amdahl's law with a core per shard, and has no network in it.
"""

import contextlib
import os
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil

from benchmarks.fleet import plain_graph, rate
from tests.launch import Oddflow, write_flow
from tests.servers.ray_cluster import RayCluster

SENSORS, READINGS = 100_000, 400
PROJECTED = (8, 64, 512)
SERIAL = ("driver", "Fleet", "Supervisor", "gcs_server")


def cpu_by_role(driver: psutil.Process, roots: list[psutil.Process]) -> Counter[str]:
    seconds: Counter[str] = Counter()
    for process in {member for root in roots for member in (root, *root.children(recursive=True))}:
        with contextlib.suppress(psutil.Error):
            title = " ".join(process.cmdline()).strip()
            role = title[5:].split(".")[0] if title.startswith("ray::") else process.name()
            seconds["driver" if process == driver else role] += sum(process.cpu_times()[:2])
    return seconds


def profile(
    folder: Path, lean: bool, shards: int, cluster: RayCluster | None = None
) -> tuple[float, Counter[str]]:
    """The rate, and each role's CPU seconds per reading, over the middle of a run with checkpoints."""
    nodes = plain_graph(lean, sensors=SENSORS, readings=READINGS, faults_after=100)
    flow = write_flow(folder, nodes, state="state", runtime={"shards": shards})
    address = ("--address", cluster.address) if cluster else ()
    with Oddflow(
        "run", flow, *address, "--log-format", "json", env=cluster and cluster.environment
    ) as running:
        driver, marks = psutil.Process(running.process.pid), []
        roots = [driver, *([psutil.Process(cluster.raylets[0]).parent()] if cluster else [])]
        for share in (0.1, 0.9):
            while (read := running.status().get("readings", 0)) < share * SENSORS * READINGS:
                assert running.process.poll() is None, running.log()
                time.sleep(0.5)
            marks.append((read, time.monotonic(), cpu_by_role(driver, roots)))
        running.summary()
    (first, started, before), (last, ended, after) = marks
    costs = Counter({role: seconds / (last - first) for role, seconds in (after - before).items()})
    return (last - first) / (ended - started), costs


def split(costs: Counter[str]) -> tuple[float, float]:
    serial = sum(costs[role] for role in SERIAL)
    return serial, costs.total() - serial


def modelled(costs: Counter[str], shards: int, cores: float) -> float:
    """Amdahl's rate, or what the cores allow if that is less."""
    serial, parallel = split(costs)
    return min(1 / (serial + parallel / shards), cores / costs.total())


def main() -> None:
    cores = len(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as scratch:
        for lean in (False, True):
            folder = Path(scratch, str(lean))
            rate(folder / "compiling", plain_graph(lean, sensors=50, readings=1000))
            runs = {(shards, "one node"): profile(folder / str(shards), lean, shards) for shards in (1, 2)}
            with RayCluster() as cluster:
                runs[3, "three nodes"] = profile(folder / "cluster", lean, 3, cluster)
            costs = runs[2, "one node"][1]
            roles = ", ".join(f"{role} {cost / costs.total():.1%}" for role, cost in costs.most_common(8))
            print(f"\nlean: {lean}. CPU time with two shards: {roles}\n")
            print("| Shards | Serial share | Measured readings/s | By the model |\n|---|---|---|---|")
            for (shards, where), (measured, own) in runs.items():
                share = split(own)[0] / own.total()
                print(
                    f"| {shards}, {where} | {share:.1%} | {measured:,.0f} | {modelled(costs, shards, cores):,.0f} |"
                )
            for shards in PROJECTED:
                print(f"| {shards}, projected | | | {modelled(costs, shards, shards + 1):,.0f} |", flush=True)


if __name__ == "__main__":
    main()
