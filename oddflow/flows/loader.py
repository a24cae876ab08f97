"""From a flow file to a checked `Flow`."""

import contextlib
import os
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from oddflow.errors import InputError, suggestion
from oddflow.flows.document import Document, Where, read_document
from oddflow.flows.model import Flow, FlowNode, Header, plain_name
from oddflow.flows.overwriting import overwrites
from oddflow.flows.registry import node_types
from oddflow.flows.validation import validated
from oddflow.node.settings import Settings
from oddflow.records.kinds import Kind


def load_flow(path: Path) -> Flow:
    return checked_flow(read_document(path))


def checked_flow(document: Document) -> Flow:
    flow = flow_from(document)
    for name, reason in overwrites(flow):
        document.complain(("nodes", name, "path"), reason)
    document.raise_problems()
    return flow


def load_unconnected(path: Path, needs_state: bool = False) -> Flow:
    """For commands that open no source or sink, and so need none of their variables.

    A connector that lacks one gets its type's example in place of all its settings but the switches.
    """
    document = read_document(path, unset_as="")
    for where, message in document.unset.items():
        if where[:1] == ("runtime",) or (where == ("state",) and not needs_state):
            document.data.pop(where[0], None)
        elif not _stand_in(document, where):
            document.complain(where, message)
    document.raise_problems()
    return flow_from(document)


def _stand_in(document: Document, where: Where) -> bool:
    if len(where) < 3 or where[0] != "nodes" or not isinstance(where[2], str) or where[2] == "wires":
        return False
    entry = document.data["nodes"][where[1]]
    model = node_types().get(str(entry.get("type")))
    if model is None or model.role not in ("source", "sink"):
        return False
    switches = {name: field.default for name, field in model.model_fields.items() if field.annotation is bool}
    kept = {name: value for name, value in entry.items() if name in ("type", "wires", *switches)}
    document.data["nodes"][where[1]] = model.example | switches | kept
    return True


def flow_from(document: Document) -> Flow:
    # Resolved, so that stored state does not depend on how the file was named on the command line.
    folder = document.path.parent.resolve()
    if not isinstance(document.data, dict):
        raise InputError(f"{document.path}:1: not a flow; it needs the settings `flow` (a name) and `nodes`")
    # A section whose settings have all been commented out.
    data = {key: value for key, value in document.data.items() if (key, value) != ("runtime", None)}
    header = validated(Header, data, document, (), folder)
    given = document.data.get("nodes")
    entries = given if isinstance(given, dict) else {}
    nodes = {name: _node(name, entry, list(entries), document, folder) for name, entry in entries.items()}
    document.raise_problems()
    assert header is not None
    checked = {name: node for name, node in nodes.items() if node}
    flow = Flow(
        header.flow, checked, folder, _state(header, checked, folder), header.timezone, header.runtime
    )
    _complete_settings(flow, document)
    for check in (_check_wires, _check_cycles, _check_ends, _check_retrains):
        check(flow, document)
        document.raise_problems()
    return flow


def node_type(name: Any) -> type[Settings]:
    types = node_types()
    if not isinstance(name, str) or name not in types:
        what = (
            "missing." if name is None else f"there is no node type '{name}'.{suggestion(str(name), types)}"
        )
        raise InputError(f"{what} Allowed: {', '.join(types)}")
    return types[name]


def _state(header: Header, nodes: dict[str, FlowNode], folder: Path) -> str | None:
    if not header.state:
        # What is acknowledged to a sender cannot be read again, so it needs somewhere to be.
        pushed = any(node.settings.pushed for node in nodes.values())
        return str(folder / ".oddflow" / header.flow) if pushed else None
    state = header.state.removeprefix("file://")
    return state if "://" in state else str(folder / os.path.expanduser(state))


def _node(name: str, entry: Any, names: list[str], document: Document, folder: Path) -> FlowNode | None:
    where = ("nodes", name)
    try:
        plain_name(name)
    except ValueError as error:
        document.complain(where, f"its name {error}")
    if not isinstance(entry, dict):
        document.complain(where, "must be a mapping with a `type`")
        return None
    wires = entry.get("wires") or []
    wires = [str(wire) for wire in (wires if isinstance(wires, list) else [wires])]
    for i, wire in enumerate(wires):
        if wire not in names:
            document.lines[(*where, "wires")] = document.line((*where, "wires", i))
            document.complain((*where, "wires"), _no_such_node(wire, names))
    try:
        model = node_type(entry.get("type"))
    except InputError as error:
        document.complain((*where, "type"), str(error))
        return None
    data = {key: value for key, value in entry.items() if key not in ("type", "wires")}
    settings = validated(model, data, document, where, folder, also_allowed=("type", "wires"))
    if settings is None:
        return None
    if need := settings.unmet_need():
        document.complain((*where, "type"), need)
    return FlowNode(name, settings, tuple(dict.fromkeys(wires)))


def _complete_settings(flow: Flow, document: Document) -> None:
    """Give each node what follows from the others."""
    others = [node.settings for node in flow.nodes.values()]
    with contextlib.suppress(CycleError):  # reported later
        for name in TopologicalSorter({name: flow.inputs(name) for name in flow.nodes}).static_order():
            settings = flow.nodes[name].settings.beside(others)
            kinds = [kind for upstream in flow.inputs(name) if (kind := flow.nodes[upstream].settings.gives)]
            try:
                settings = settings.fed_with(kinds[0]) if kinds else settings
            except ValueError as error:
                document.complain(("nodes", name), f"it gets {kinds[0]}s: {error}")
            flow.nodes[name] = replace(flow.nodes[name], settings=settings)
    document.raise_problems()


def _no_such_node(name: str, names: list[str]) -> str:
    return f"there is no node '{name}'.{suggestion(name, names)} Nodes: {', '.join(names)}"


def _plural(kinds: frozenset[Kind] | set[Kind]) -> str:
    return " or ".join(f"{kind}s" for kind in Kind if kind in kinds) or "nothing"


def _check_wires(flow: Flow, document: Document) -> None:
    for node in flow.nodes.values():
        where, gives = ("nodes", node.name, "wires"), node.settings.gives
        for wire in node.wires:
            target = flow.nodes[wire].settings
            if gives is None:
                document.complain(where, f"{node.settings.type_name} gives nothing, so it has no wires")
            elif gives not in target.takes:
                takes = _plural(target.takes)
                document.complain(
                    where, f"it gives {gives}s, but '{wire}' ({target.type_name}) takes {takes}"
                )
        kinds = {kind for name in flow.inputs(node.name) if (kind := flow.nodes[name].settings.gives)}
        if node.settings.one_kind and len(kinds) > 1:
            document.complain(
                ("nodes", node.name),
                f"it holds one kind of record: {_plural(kinds)}. Use one {node.settings.type_name} for each",
            )


def _check_cycles(flow: Flow, document: Document) -> None:
    try:
        TopologicalSorter({name: flow.inputs(name) for name in flow.nodes}).prepare()
    except CycleError as error:
        cycle = error.args[1]
        document.complain(("nodes", cycle[-2], "wires"), f"the wires form a cycle: {' -> '.join(cycle)}")


def _check_ends(flow: Flow, document: Document) -> None:
    for node in flow.nodes.values():
        if node.settings.role != "source" and not flow.inputs(node.name):
            document.complain(
                ("nodes", node.name), "nothing is wired to it; name it in another node's `wires`"
            )


def _check_retrains(flow: Flow, document: Document) -> None:
    for node in flow.nodes.values():
        where = ("nodes", node.name, "retrain")
        for name in node.settings.retrains():
            if name not in flow.nodes:
                document.complain(where, _no_such_node(name, list(flow.nodes)))
            elif flow.nodes[name].settings.gives is not Kind.VERDICT:
                document.complain(
                    where, f"'{name}' ({flow.nodes[name].settings.type_name}) is not a detector"
                )
            elif set(flow.inputs(name)) != set(flow.reading_inputs(node.name)):
                document.complain(
                    where, f"'{name}' gets other readings than this node; wire this node from it"
                )
