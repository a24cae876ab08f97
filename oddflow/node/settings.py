"""The typed settings of a node: its one declaration, from which validation, schema and help come."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, available_timezones

import pydantic
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from oddflow.errors import suggestion
from oddflow.records.kinds import Kind
from oddflow.records.times import format_duration, parse_duration, parse_moment

# Defaults are written as a user would and then validated, which pydantic's own annotation of `Field` does not allow.
Field: Callable[..., Any] = pydantic.Field

Role = Literal["source", "shard", "predictor", "sink"]


class Section(BaseModel):
    """A mapping in a flow file. Write defaults as a user would: `Field("30s")`."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, validate_default=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )


class Settings(Section):
    """Subclass this, set the class variables, and the node type exists."""

    type_name: ClassVar[str]
    # "module:Class", imported only when a flow runs.
    implementation: ClassVar[str]
    role: ClassVar[Role]
    takes: ClassVar[frozenset[Kind]] = frozenset()
    gives: ClassVar[Kind | None] = None
    # Shown in help, and used by the contract tests: valid, and quick to show results on 600 readings a series.
    example: ClassVar[dict[str, Any]] = {}
    # Settings that can be edited without discarding the node's state. Secrets always can.
    keeps_state: ClassVar[frozenset[str]] = frozenset()
    # "module:Class" of a processor that runs once for the whole fleet and turns the frames of all shards'
    # instances, which may have any columns, into the node's records.
    merger: ClassVar[str | None] = None
    # "module:Class" of a processor that runs in the group actors and gives the node's records. The shards'
    # instances give it frames with any columns and `group`, an id that picks the actor. Its own state follows a
    # group from actor to actor if it holds that id as `sid`.
    grouper: ClassVar[str | None] = None
    # A source whose data is sent to it, and so cannot be read again.
    pushed: ClassVar[bool] = False
    # A sink of which several instances can write side by side, each its share of the sensors.
    parallel: ClassVar[bool] = False
    # A node that takes a single record kind.
    one_kind: ClassVar[bool] = False
    # It gets a record whenever an incident's severity rises, also where `incidents` has `escalate` off.
    sees_escalations: ClassVar[bool] = False
    # Its predictions have `FURTHER_COLUMNS` too.
    further_columns: ClassVar[bool] = False
    # A processor that asks for fits in the retrain actors.
    fitted: ClassVar[bool] = False
    # When wired from a detector, it gets the readings that the detector gets, and runs before it.
    reads_through: ClassVar[bool] = False
    # Raised when the node's stored state changes its layout or meaning.
    state_version: ClassVar[int] = 1
    # The earlier versions that its `restore` reads too.
    migrates_from: ClassVar[frozenset[int]] = frozenset()

    def follows_local_time(self) -> bool:
        """Whether its state depends on the flow's time zone."""
        return False

    def fed_with(self, kind: Kind) -> "Settings":
        """Its settings once the kind of record that it gets is known. May raise `ValueError`."""
        return self

    def beside(self, others: Sequence["Settings"]) -> Self:
        """Its settings, completed from those of the flow's other nodes."""
        return self

    def for_summaries(self) -> Self:
        """Its settings for what group actors give, if it also takes the shards' own records."""
        return self

    def summary_interval(self) -> int:
        """For a node with a `grouper`: the nanoseconds that each of its records sums up, if not one reading."""
        return 0

    def retrains(self) -> list[str]:
        """The detectors that get this node's changes, from its setting `retrain`."""
        return []

    def remarks(self, counts: Mapping[str, int]) -> list[str]:
        """Warnings that follow from the node's counts in all shards, once the flow has run for a while."""
        return []

    def unmet_need(self) -> str | None:
        """What must be installed before this node can run, as a sentence."""
        return None


def _duration(value: Any) -> int:
    return parse_duration(str(value))


def _moment(value: Any) -> str:
    parse_moment(str(value), now=0)
    return str(value)


def _beside_flow(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    return folder / os.path.expanduser(path)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float | Path) else value


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, available_timezones())
        raise ValueError(f"must be a time zone such as UTC or Europe/Sofia.{hint}") from None
    return name


def _http_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise ValueError("must be a URL such as http://127.0.0.1:8086")
    if parts.username or parts.password:
        raise ValueError("must not hold a user name or password; they have settings of their own")
    return url.rstrip("/")


@dataclass(frozen=True)
class Extent:
    """A stretch of a series: a count of readings or a duration. The other is 0."""

    readings: int = 0
    nanoseconds: int = 0


def _extent(value: Any) -> Extent:
    if str(value).isdecimal():
        return Extent(readings=int(value))
    try:
        return Extent(nanoseconds=_duration(value))
    except ValueError:
        raise ValueError("must be a count of readings, or a duration such as 12h or 7d") from None


# Nanoseconds, written as 30s or 7d.
Duration = Annotated[
    int,
    BeforeValidator(_duration),
    PlainSerializer(format_duration),
    WithJsonSchema({"type": ["string", "integer"], "format": "duration-text"}),
]
CountOrDuration = Annotated[
    Extent,
    PlainValidator(_extent),
    PlainSerializer(lambda extent: extent.readings or format_duration(extent.nanoseconds)),
    WithJsonSchema({"type": ["string", "integer"], "format": "count-or-duration"}),
]
# Text for `parse_moment`: now, -7d or 2025-03-01T12:00:00Z.
Moment = Annotated[str, BeforeValidator(_moment), WithJsonSchema({"type": "string", "format": "moment"})]
FlowPath = Annotated[Path, AfterValidator(_beside_flow)]
TimeZone = Annotated[str, AfterValidator(_zone)]
HttpUrl = Annotated[str, AfterValidator(_http_url)]
# Lets a list setting be given as its single item: `Annotated[list[X], OneOrMore]`.
OneOrMore = BeforeValidator(_listed)
Names = Annotated[list[str], OneOrMore]
