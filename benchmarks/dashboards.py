"""The CPU time that the dashboards' queries cost a real InfluxDB that holds the results of 100,000 sensors."""

import json
import tempfile
import time

import numpy as np

from oddflow.dashboards.provisioning import files
from oddflow.dashboards.results import Results
from oddflow.node.base import Health
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, HOUR, MINUTE
from tests.grafana.viewer import Viewer
from tests.influxdb.helpers import opened_sink, records
from tests.servers.influxdb import InfluxDB

SENSORS = 100_000
TROUBLED = 10_000


def fill(server: InfluxDB, now: int) -> str:
    bucket = server.database()
    sink = opened_sink(server, bucket)
    names = [f"sensor-{i:06}" for i in range(SENSORS)]
    band = {"expected": 1.0, "lower": 0.0, "upper": 2.0, "score": 0.1}
    sink.write(records(Kind.VERDICT, time=now - DAY, sensor=names, **band))
    sink.write(records(Kind.VERDICT, time=range(now - DAY, now, MINUTE), sensor=names[0], **band))
    starts = now - np.random.default_rng(0).integers(2 * HOUR, DAY, TROUBLED)
    incident = {
        "id": names[:TROUBLED],
        "sensor": names[:TROUBLED],
        "start": starts,
        "kind": "spike",
        "text": "High",
    }
    sink.write(records(Kind.INCIDENT, time=starts, state="open", cause="sensor", **incident))
    closed = np.where(np.arange(TROUBLED) % 50, starts + HOUR, now + DAY)
    sink.write(records(Kind.INCIDENT, time=closed, state="closed", cause="sensor", **incident))
    sink.report(Health(now, SENSORS, 1.0, 1.0, SENSORS, 0, 0, 0, 0))
    return bucket


def queries(board: dict) -> dict[str, list[str]]:
    found = {panel["title"]: [target["query"] for target in panel["targets"]] for panel in board["panels"]}
    pickers = [variable for variable in board["templating"]["list"] if variable["type"] == "query"]
    found |= {f"{picker['label']} picker": [picker["query"]] for picker in pickers}
    marks = [one for one in board["annotations"]["list"] if "query" in one["target"]]
    return found | {f"{one['name']} marks": [one["target"]["query"]] for one in marks}


def main() -> None:
    print("| Dashboard | All queries | Slowest |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, InfluxDB(folder) as server:
        now = time.time_ns()
        viewer = Viewer(
            server, fill(server, now), now - 2 * DAY, sensor="sensor-000000", field="f", detector="detect"
        )
        for board in [json.loads(text) for name, text in files(Results()).items() if name.endswith(".json")]:
            seconds = {}
            for name, statements in queries(board).items():
                began = server.cpu_seconds()
                for statement in statements:
                    viewer.series(statement)
                seconds[name] = server.cpu_seconds() - began
            slowest = max(seconds, key=seconds.__getitem__)
            print(
                f"| {board['title']} | {sum(seconds.values()):.2f} s | {slowest}, {seconds[slowest]:.2f} s |"
            )


if __name__ == "__main__":
    main()
