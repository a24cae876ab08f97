"""Bad points among good ones: each is accounted for, and none changes a good one's verdict."""

import json
import threading

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

from oddflow.actors.run import Run
from oddflow.actors.scheduler import Controls
from oddflow.flows.loader import load_flow
from oddflow.records.times import DAY, MINUTE
from tests.launch import write_flow
from tests.needs import free_port, wait_until
from tests.push.helpers import post

START = 20_000 * DAY
# One reading each, or one line that cannot be read.
HOSTILE = [
    "evil{n} v={big} {t}", "evil v=NaN {t}", "evil v=1e999 {t}", "evil v= {t}", "evil,a= v=1 {t}", "evil v=1 9{t}{t}",
    "evil v=1 4102444800000000000", "evil v=1 -9223372036854775806", "evil f{n}=1 {t}",
    "evil v=99999999999999999999i {t}",
    "evil,t{n}=x v=1,", "evil,id={long} v=1 {t}", "evil,id=\x00\x1b[2J v=1 {t}", "evil v=1 1.5", "evil v=-1e308 {t}",
    "evil,id=<b>{n}</b>' v=1e-320 {t}", "evil \\ {t}",
]  # fmt: skip


def run_pushed(folder, bodies, count):
    port, stop = free_port(), threading.Event()
    nodes = {
        "readings": {"type": "http.in", "port": port, "lateness": "0", "wires": ["detect"]},
        "detect": {"type": "detect.auto", "joint": True, "wires": ["incidents", "log"]},
        "incidents": {"type": "incidents"},
        "log": {"type": "file.out", "path": "verdicts.csv"},
    }
    run = Run(load_flow(write_flow(folder, nodes, state="state")), controls=Controls(stopping=stop.is_set))
    thread = threading.Thread(target=run.execute)
    thread.start()
    try:
        wait_until(lambda: run.totals.flowing_since)
        assert [post(port, body).status for body in bodies] == [204] * len(bodies)
        wait_until(lambda: accounted(run.totals) >= count, 60, f"all {count}")
    finally:
        stop.set()
        thread.join()
    assert accounted(run.totals) == count, json.dumps(run.totals.counts)
    verdicts = pl.read_csv(folder / "verdicts.csv", infer_schema=False)
    return verdicts.filter(pl.col("sensor").str.contains("good")).sort("sensor", "time")


def accounted(totals):
    counts = totals.snapshot().counts
    lost = sum(n for what, n in counts.get("readings", {}).items() if what.startswith("dropped"))
    return lost + sum(n for what, n in counts.get("detect", {}).items() if what != "outliers")


def test_ten_thousand_hostile_points_change_nothing_for_the_good_ones(tmp_path):
    rng, good, mixed = np.random.default_rng(0), [], []
    for part in range(10):
        times = START + MINUTE * np.arange(20 * part, 20 * part + 20)
        lines = [f"m,id=good{i} a={rng.normal()},b={rng.normal()} {t}" for t in times for i in range(3)]
        bad = [
            HOSTILE[rng.integers(len(HOSTILE))].format(
                n=rng.integers(200), t=rng.choice(times), big=1e300, long="x" * 3000
            )
            for _ in range(1000)
        ]
        good.append("\n".join(lines))
        mixed.append("\n".join(lines[:3] + bad[:500] + lines[3:] + bad[500:]))
    clean = run_pushed(tmp_path / "clean", good, 1200)
    assert_frame_equal(run_pushed(tmp_path / "mixed", mixed, 11_200), clean)
    assert run_pushed(tmp_path / "mixed", [f"m,id=good0 a=1,b=1 {START + DAY}"], 2).height == clean.height + 1
