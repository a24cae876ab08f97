"""A flow, once it has been read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, SecretStr

from oddflow.node.settings import Duration, Field, Names, Section, Settings, TimeZone

MAX_NODES = 200


def plain_name(name: str) -> str:
    if not (0 < len(name) <= 64 and name[0].isalnum() and all(c.isalnum() or c in "_-. " for c in name)):
        raise ValueError(
            "must be up to 64 letters, digits, spaces, dots, - and _, starting with a letter or digit"
        )
    return name


class Runtime(Section):
    shards: Literal["auto"] | Annotated[int, Field(ge=1, le=1024)] = Field(
        "auto",
        description="Actors that share the sensors. `auto` is one per CPU on Ray, and one with `--local`.",
    )
    dedicated: Names = Field(
        [], max_length=256, description="Sensor patterns. Each gets an actor of its own, for heavy models."
    )
    retrainers: Literal["auto"] | Annotated[int, Field(ge=1, le=256)] = Field(
        "auto", description="Retrain actors, started when first needed. `auto` is one per shard."
    )
    batch_size: Literal["auto"] | Annotated[int, Field(ge=1, le=10_000_000)] = Field(
        "auto",
        description="Readings that a source gives at a time. `auto` is 100,000 a shard, up to 400,000.",
    )
    checkpoint_every: Duration = Field(
        "1m", description="Time between checkpoints; longer if they would take over a tenth of it."
    )
    evict_after: Duration | None = Field(
        None, description="Forget a sensor that has been silent this long, in event time. By default, never."
    )
    max_sensors: int = Field(
        2_000_000, ge=1, description="Readings of further sensors are refused, counted and reported."
    )
    max_fields: int = Field(20_000, ge=1, description="The same for the fields of one sensor.")
    status_host: str = Field(
        "127.0.0.1", description="Where the console, `/metrics`, `/health` and `/status` are served."
    )
    status_port: int = Field(0, ge=0, le=65535, description="Their port; 0 takes a free one.")
    status_token: SecretStr = Field(
        SecretStr(""), description="The console's token, needed anywhere but on loopback."
    )
    status_names: Names = Field(
        [], description="Host names under which the console is opened, beside addresses."
    )

    def batch_for(self, shards: int) -> int:
        """Every step costs each shard a fixed time. One source actor makes the batch, which limits it."""
        return 100_000 * min(shards, 4) if self.batch_size == "auto" else self.batch_size


class Header(Section):
    flow: Annotated[str, AfterValidator(plain_name)] = Field(
        description="The flow's name, which tags its results."
    )
    state: str | None = Field(
        None, description="A folder or fsspec URL for checkpoints. Without it, every run starts afresh."
    )
    timezone: TimeZone = Field(
        "UTC", description="The zone of daily and weekly patterns, and of times in texts."
    )
    runtime: Runtime = Field(Runtime(), description="How the flow is spread over actors, and its limits.")
    nodes: dict[str, Any] = Field(min_length=1, max_length=MAX_NODES, description="The nodes, by name.")


@dataclass(frozen=True)
class FlowNode:
    name: str
    settings: Settings
    wires: tuple[str, ...] = ()


@dataclass(frozen=True)
class Flow:
    name: str
    nodes: dict[str, FlowNode]
    folder: Path
    # An absolute path or a URL.
    state: str | None = None
    timezone: str = "UTC"
    runtime: Runtime = field(default_factory=Runtime)

    def inputs(self, name: str) -> list[str]:
        return [node.name for node in self.nodes.values() if name in node.wires]

    def reading_inputs(self, name: str) -> list[str]:
        """As `inputs`, but for a node that reads through detectors, their inputs in their place."""
        if not self.nodes[name].settings.reads_through:
            return self.inputs(name)
        return self._nearest_readings(name)

    def _nearest_readings(self, name: str) -> list[str]:
        found = []
        for upstream in self.inputs(name):
            gives_readings = self.nodes[upstream].settings.gives == "reading"
            found += [upstream] if gives_readings else self._nearest_readings(upstream)
        return list(dict.fromkeys(found))
