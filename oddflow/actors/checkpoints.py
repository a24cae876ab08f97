"""Checkpoints: the state files of all actors after one batch, made to count by a manifest written last."""

import hashlib
import json
import logging
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any
from urllib.parse import quote

from pydantic import SecretStr

from oddflow.actors.store import Store
from oddflow.errors import RunError
from oddflow.flows.model import Flow
from oddflow.flows.plan import Layer, Plan, Task

log = logging.getLogger(__name__)

FORMAT = 1
SENSOR_REGISTRY = ":census"  # its name in stored state
_READS_AGAIN = (
    ". It reads from its start again, and detectors that keep their state mark what they have seen as late."
    " To have them learn from history anew, stop the flow and move its state away."
)


class Damaged(RunError):
    """A file of a checkpoint is missing or fails its checksum."""


@dataclass(frozen=True)
class Stored:
    """A task in a checkpoint."""

    type: str
    version: int
    instances: int
    # A digest of each setting that the state depends on; the values themselves may be private.
    settings: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Manifest:
    number: int
    flow: str
    time: int
    shards: int
    dedicated: list[str]
    tasks: dict[str, Stored]
    sensors: int = 0
    watermark: int | None = None


def state_file(number: int, task: str, instance: int) -> str:
    return f"{_folder(number)}/{quote(task, safe='')}.{instance}.zip"


def _folder(number: int) -> str:
    return f"checkpoints/{number:010d}"


def describe_task(task: Task, instances: int, flow: Flow) -> Stored:
    settings, digests = task.settings, {}
    zone = {"the flow's timezone": flow.timezone} if settings.follows_local_time() else {}
    for name, value in (settings.model_dump(mode="json") | zone).items():
        if name not in settings.keeps_state and not isinstance(getattr(settings, name, None), SecretStr):
            # Paths count from the flow file, so that a flow can move together with its state.
            text = json.dumps(value, sort_keys=True).replace(json.dumps(f"{flow.folder}/")[:-1], '"')
            digests[name] = hashlib.sha256(text.encode()).hexdigest()[:16]
    return Stored(getattr(settings, "type_name", ""), settings.state_version, instances, digests)


def still_applies(manifest: Manifest, plan: Plan) -> dict[str, str]:
    """The tasks whose stored state fits the flow as it is now, and their names in it. Logs what is reset, and why."""
    kept, former = {SENSOR_REGISTRY: SENSOR_REGISTRY}, _former_names(manifest, plan)
    notes = {node: f"takes over the state of '{name}'" for node, name in former.items()}
    for task in plan.tasks.values():
        renamed = task.node in former and task.name.partition(":")[0] == task.node
        name = former[task.node] + task.name.removeprefix(task.node) if renamed else task.name
        if name not in manifest.tasks and name.endswith(":groups"):
            continue
        old, new = manifest.tasks.get(name), describe_task(task, 0, plan.flow)
        if old is None:
            notes[task.node] = "is new and starts afresh"
        elif old.type != new.type:
            notes[task.node] = f"was reset: its type was {old.type}"
        elif old.version not in {new.version, *task.settings.migrates_from}:
            raise RunError(
                f"the state of node '{task.node}' was stored by another release of oddflow; upgrade"
            )
        elif changed := [
            name for name, digest in new.settings.items() if old.settings.get(name, digest) != digest
        ]:
            notes[task.node] = f"was reset: {', '.join(changed)} changed"
            if task.layer is Layer.SOURCE and not task.pushed:
                notes[task.node] += _READS_AGAIN
        else:
            kept[task.name] = name
    for name in manifest.tasks.keys() - plan.tasks.keys() - set(former.values()):
        if not set(name) & set(":+"):
            orphans = "; incidents that it had open stay open" * (manifest.tasks[name].type == "incidents")
            notes[name] = f"is gone, and its state with it{orphans}"
    for node, note in notes.items():
        log.warning("node '%s' %s", node, note)
    return kept


def _former_names(manifest: Manifest, plan: Plan) -> dict[str, str]:
    """A processor counts as renamed if it is the only new node of its type, and one of that type is gone."""
    new = [node for node in plan.flow.nodes.values() if node.name not in manifest.tasks]
    gone = [name for name in manifest.tasks if name not in plan.tasks and not set(name) & set(":+")]
    former = {}
    for node in new:
        kind = getattr(node.settings, "type_name", "")
        candidates = [name for name in gone if manifest.tasks[name].type == kind]
        rivals = [other for other in new if type(other.settings) is type(node.settings)]
        if len(candidates) == len(rivals) == 1 and node.settings.role in ("shard", "predictor"):
            former[node.name] = candidates[0]
    return former


class Checkpoints:
    def __init__(self, store: Store) -> None:
        self.store = store

    def next_number(self) -> int:
        return max(self._numbers(), default=0) + 1

    def newest_first(self) -> Iterator[Manifest]:
        """The committed checkpoints. Raises at the end if there were some: the caller found none usable."""
        found = False
        for number in reversed(self._numbers()):
            with self.store.explaining("read a checkpoint"):
                text = self.store.read(f"{_folder(number)}/manifest.json")
            if text is None:
                continue
            found = True
            if manifest := self._parse(text):
                yield manifest
            else:
                log.warning("checkpoint %d is damaged: its manifest fails its checksum", number)
        if found:
            raise RunError(
                f"every checkpoint in {self.store} is damaged. Restore the folder, or move it away to start afresh."
            )

    def commit(self, manifest: Manifest, previous: int | None) -> None:
        """Make a checkpoint count, and remove all others but the previous one."""
        with self.store.explaining("write a checkpoint"):
            present = set(self.store.names(_folder(manifest.number)))
            for name, task in manifest.tasks.items():
                for instance in range(task.instances):
                    if state_file(manifest.number, name, instance).rpartition("/")[2] not in present:
                        raise RunError(
                            f"an actor's state is not visible in {self.store}. On a cluster, `state` must be a"
                            " URL or a folder that all nodes share."
                        )
            body = asdict(manifest)
            document = {"format": FORMAT, "checksum": _checksum(body), "checkpoint": body}
            self.store.write(
                f"{_folder(manifest.number)}/manifest.json", json.dumps(document, indent=1).encode()
            )
            for number in set(self._numbers()) - {manifest.number, previous}:
                self.discard(number)

    def discard(self, number: int) -> None:
        self.store.remove(f"{_folder(number)}/manifest.json")
        self.store.remove(_folder(number))

    def _numbers(self) -> list[int]:
        with self.store.explaining("list the checkpoints"):
            return [int(name) for name in self.store.names("checkpoints") if name.isdecimal()]

    def _parse(self, text: bytes) -> Manifest | None:
        try:
            document = json.loads(text)
            version, body, checksum = document["format"], document["checkpoint"], document["checksum"]
            newer = version > FORMAT
        except (ValueError, KeyError, TypeError):
            return None
        if newer:
            raise RunError(
                f"the state in {self.store} has format {version}, from a later release; upgrade oddflow"
            )
        if checksum != _checksum(body):
            return None
        return Manifest(**body | {"tasks": {name: Stored(**task) for name, task in body["tasks"].items()}})


def _checksum(body: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(body, sort_keys=True).encode())
