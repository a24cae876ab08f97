import threading

from oddflow.actors.run import Run
from oddflow.actors.scheduler import Controls
from oddflow.console import feedback, questions
from oddflow.flows.loader import load_flow
from tests.launch import write_flow
from tests.needs import wait_until
from tests.servers.grafana import Grafana


def test_a_tag_in_grafana_calls_an_incident_false_once(tmp_path):
    with Grafana() as grafana:
        source = {"sensors": 2, "readings": None, "live": True, "start": "-5d", "faults": "spike"}
        nodes = {
            "in": {"type": "simulate.in", **source, "fault_rate": 0.003, "wires": ["detect"]},
            "detect": {"type": "detect.auto", "wires": ["incidents"]},
            "incidents": {"type": "incidents", "wires": ["marks"]},
            "marks": {"type": "grafana.annotations", "url": grafana.url, "token": grafana.token},
        }
        flow, stop = load_flow(write_flow(tmp_path, nodes)), threading.Event()
        run = Run(flow, controls=Controls(stopping=stop.is_set))
        (thread := threading.Thread(target=run.execute)).start()
        try:
            wait_until(lambda: len(grafana.annotations) > 1, 300)
            next(iter(grafana.annotations.copy().values()))["tags"].append("false-alarm")
            for _ in range(2):
                feedback.take_tags(run, "marks", flow.nodes["marks"].settings)
            assert questions.known_incidents(run)["false_alarm"].sum() == 1
        finally:
            stop.set()
            thread.join()
    (command,) = run.command_log.commands.log
    assert command.via == "grafana" and command.shapes
