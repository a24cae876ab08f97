"""Turns what people ask for, here or by a tag in Grafana, into logged commands."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from oddflow.actors.run import Run
from oddflow.console import questions
from oddflow.errors import InputError, OddflowError
from oddflow.flows.plan import Layer
from oddflow.node.commands import Action, Command
from oddflow.node.settings import Duration, Field, Section
from oddflow.specs.grafana import GrafanaAnnotations

TAG_POLL_SECONDS = 15.0


class Request(Section):
    action: Action
    # An incident's id, a sensor, or a command's number.
    subject: str = Field(min_length=1, max_length=2000)
    fields: str = Field("*", max_length=2000)
    duration: Duration | None = Field(None, gt=0)
    note: str = Field("", max_length=500)
    via: str = Field("console", max_length=40)


def give(run: Run, request: Request) -> Command:
    draft = Command(0, request.action, 0, via=request.via, note=request.note)
    if request.action is Action.UNDO:
        commands = run.command_log.commands
        earlier = next((c for c in commands.log if str(c.number) == request.subject), None)
        if (
            earlier is None
            or earlier.action in (Action.UNDO, Action.RESET)
            or earlier.number in commands.undone
        ):
            raise InputError(
                f"no ack, false-alarm or mute with the number {request.subject[:20]} is in force"
            )
        draft = replace(draft, undoes=earlier.number, sensor=earlier.sensor)
    elif request.action in (Action.MUTE, Action.RESET):
        if not any(run.ask("knows", request.subject, request.action is Action.MUTE, layer=Layer.SHARD)):
            raise InputError(f"the flow has no sensor {request.subject[:200]!r}")
        draft = replace(draft, sensor=request.subject, fields=request.fields)
    else:
        about = questions.incident(run, request.subject)
        end = about["end"] or max(run.totals.watermark or 0, about["time"])
        draft = replace(
            draft,
            incident=about["id"],
            sensor=about["sensor"],
            fields=about["field"],
            start=about["start"],
            end=end,
        )
        if request.action is Action.FALSE_ALARM:
            draft = replace(draft, shapes=_shapes(run, about, end))
    return run.command_log.submit(draft, request.duration if request.action is Action.MUTE else None)


def _shapes(run: Run, about: dict[str, Any], end: int) -> list[dict[str, Any]]:
    """Nothing is learnt from a rule, a prediction or an incident of the whole fleet."""
    if about["sensor"] == "*" or about["kind"] in ("rule", "warning", "change"):
        return []
    if about["kind"] == "gap":
        return [{"silence": end - about["start"]}]
    answers = run.ask("shapes", about["node"], about["sensor"], about["field"], about["start"], end)
    return [shape for answer in answers for shape in answer]


def take_tags(run: Run, node: str, settings: GrafanaAnnotations) -> None:
    """An incident is taken once, so that the tag does not bring back a command that was undone."""
    from oddflow.connectors.grafana.annotations import Composer
    from oddflow.connectors.grafana.client import Client

    composer = Composer(run.flow.name, node, settings.tags)
    with contextlib.closing(Client(settings)) as client:
        tagged = client.tags_beside([composer.flow_tag, Action.FALSE_ALARM.value])
    taken = {command.incident for command in run.command_log.commands.of(Action.FALSE_ALARM)}
    for incident in questions.known_incidents(run)["id"].unique() if tagged else ():
        if incident not in taken and any(
            composer.key([origin, incident]) in tagged for origin in run.flow.inputs(node)
        ):
            give(run, Request(action=Action.FALSE_ALARM, subject=incident, via="grafana"))


@contextlib.contextmanager
def following_tags(run: Run) -> Iterator[None]:
    ended = threading.Event()

    def follow(node: str, settings: GrafanaAnnotations) -> None:
        while not ended.wait(TAG_POLL_SECONDS):
            with contextlib.suppress(OddflowError):  # The sink reports an outage.
                take_tags(run, node, settings)

    for name, node in run.flow.nodes.items():
        if isinstance(node.settings, GrafanaAnnotations):
            threading.Thread(target=follow, args=(name, node.settings), daemon=True).start()
    try:
        yield
    finally:
        ended.set()
