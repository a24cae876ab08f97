"""`oddflow status`."""

import json
from typing import Annotated, Any

import typer

from oddflow.cli.client import ask
from oddflow.cli.describe import FlowFile
from oddflow.cli.output import count_text, print_table, printable
from oddflow.errors import RunError
from oddflow.flows.loader import load_unconnected
from oddflow.records.times import MILLISECOND, SECOND, format_duration, format_moment, rough_duration


def status(
    path: FlowFile,
    sensor: Annotated[str | None, typer.Option(metavar="KEY", help="Show this sensor's actor.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the answer as JSON.")] = False,
) -> None:
    """Show how a running flow is doing, or one of its sensors."""
    flow = load_unconnected(path, needs_state=True)
    answer = ask(flow, "/status", None, **({"sensor": sensor} if sensor else {}))
    if sensor is not None and not answer["nodes"]:
        known = (
            f". Known keys include {', '.join(map(repr, keys))}" if (keys := answer.get("examples")) else ""
        )
        raise RunError(
            f"the sensor {sensor!r} has no actor: it has not been seen, or has been evicted{known}"
        )
    if as_json:
        print(json.dumps(answer))
    elif sensor is None:
        _print_flow(answer)
    else:
        print(f"{flow.name}: sensor {printable(sensor)}")
        print_table([(f"  {node}", facts(unit)) for node, units in answer["nodes"].items() for unit in units])


def _print_flow(answer: dict[str, Any]) -> None:
    lag = answer["lag_seconds"]
    print(f"{answer['flow']}: {answer['status']}")
    print_table(
        [
            *((f"  outage in {node}", reason) for node, reason in answer.get("outages", {}).items()),
            *((f"  outbox of {box['node']}", _outbox_text(box)) for box in answer.get("outboxes", ())),
            ("  rate", f"{answer['readings_per_second']:,.0f} readings/s"),
            ("  lag", "unknown" if lag is None else rough_duration(int(lag * SECOND))),
            *((f"  {name}", f"{answer[name]:,}") for name in ("sensors", "waiting", "recoveries")),
            ("  dropped", f"{answer['dropped']:,}, with those late or duplicate"),
            ("  checkpoint", str(answer["checkpoint"] or "none")),
            *((f"  node {name}", count_text(counts)) for name, counts in answer["nodes"].items()),
        ]
    )


def _outbox_text(outbox: dict[str, Any]) -> str:
    text = f"{outbox['receiver']}: {outbox['waiting']:,} waiting"
    text += f" for up to {rough_duration(int(outbox['oldest_seconds'] * SECOND))}" * bool(outbox["waiting"])
    return f"{text}, {outbox['set_aside']:,} set aside. {outbox['problem'] or ''}".strip()


def facts(unit: dict[str, Any]) -> str:
    def shown(name: str, value: Any) -> str:
        if isinstance(value, int) and name.endswith("interval"):
            step = SECOND if value >= SECOND else MILLISECOND
            return format_duration(round(value / step) * step)
        if isinstance(value, int) and name.endswith(("last_reading", "since", "start", "time")):
            return format_moment(value)
        if isinstance(value, list):
            return " to ".join(shown(name, item) for item in value)
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return ", ".join(
        f"{name.replace('_', ' ')}: {shown(name, v)}" for name, v in unit.items() if v is not None
    )
