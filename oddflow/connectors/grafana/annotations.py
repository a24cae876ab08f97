"""The words and tags of annotations, within Grafana's limits."""

import hashlib
import html
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict

import polars as pl

from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind, Severity
from oddflow.records.times import MILLISECOND

CLOSED = max(Severity) + 1
_TAGS_BYTES = 500
_TAG_CHARACTERS = 100
_TEXT_CHARACTERS = 2000

# What all record kinds are turned into. `topic` is incident, change or warning; `closes` is null except for incidents.
EVENT = pl.Schema(
    dict.fromkeys(("time", "start", "end"), pl.Int64())
    | dict.fromkeys(("origin", "topic", "id", "sensor", "field", "kind", "cause", "text"), pl.String())
    | {"severity": pl.String(), "closes": pl.Boolean(), "escalation": pl.Boolean()}
)


class Annotation(TypedDict):
    # The tag by which it is found again.
    key: str
    # Milliseconds.
    time: int
    end: int
    tags: list[str]
    text: str
    # 0 for an opening, which must not undo a closing when it is replayed. Any other replaces what is stored.
    version: int


def events(batch: Batch, span: int) -> pl.DataFrame:
    """A series' warnings within one span share an id, as they come with every reading."""
    if batch.kind is Kind.INCIDENT:
        kind = pl.col("kind")
        frame = batch.frame.with_columns(
            pl.col("start").fill_null(pl.col("time")),
            topic=pl.when(kind.is_in(["change", "warning"])).then(kind).otherwise(pl.lit("incident")),
            closes=pl.col("state") == "closed",
        )
    elif batch.kind is Kind.CHANGE:
        frame = batch.frame.with_columns(
            start="time",
            topic=pl.lit("change"),
            id=pl.format("{} {}", "sid", "time"),
            text=pl.lit("normal behaviour changed"),
        )
    else:
        percent = (100 * pl.col("probability")).round().cast(pl.Int64, strict=False).cast(pl.String)
        frame = batch.frame.with_columns(
            start="time",
            topic=pl.lit("warning"),
            id=pl.format("{} {}", "key", pl.col("time") // span),
            text=pl.concat_str(
                "field",
                pl.lit("may soon have an outlier"),
                "(" + percent + "%)",
                separator=" ",
                ignore_nulls=True,
            ),
        )
    severity = pl.col("severity").cast(pl.String) if "severity" in frame else pl.lit(None, pl.String)
    return frame.with_columns(origin=pl.lit(batch.origin), severity=severity).match_to_schema(
        EVENT, missing_columns="insert", extra_columns="ignore"
    )


class Composer:
    def __init__(self, flow: str, node: str, tags: Sequence[str]) -> None:
        self._owner = [flow, node]
        self.flow_tag = _pair("flow", flow)
        self._tags = ["oddflow", self.flow_tag, *tags]

    def key(self, identity: list[Any]) -> str:
        """The tag by which an annotation is found again."""
        return "key:" + hashlib.sha256(json.dumps([*self._owner, *identity]).encode()).hexdigest()[:20]

    def event(self, event: Mapping[str, Any]) -> Annotation:
        end = (event["end"] or event["time"]) if event["closes"] else event["start"]
        known = [
            name
            for name in ("severity", "kind", "cause", "sensor", "field")
            if event[name] not in (None, "", "*")
        ]
        details = [_pair(name, event[name]) for name in known]
        text = event["text"] or event["kind"] or event["topic"]
        if "sensor" in known:
            text = f"{event['sensor']}: {text}"
        identity = [event["origin"], event["id"]]
        version = (
            CLOSED if event["closes"] else Severity[event["severity"].upper()] if event["escalation"] else 0
        )
        return self._compose(identity, event["start"], end, [event["topic"], *details], text, version)

    def summary(self, span_start: int, first: int, last: int, counts: Mapping[str, int]) -> Annotation:
        parts = [f"{count:,} more {topic}{'s' * (count > 1)}" for topic, count in sorted(counts.items())]
        text = f"Too many to mark one by one: {', '.join(parts)}"
        return self._compose([span_start], first, last, ["summary"], text, CLOSED + sum(counts.values()))

    def _compose(
        self, identity: list[Any], start: int, end: int, tags: list[str], text: str, version: int
    ) -> Annotation:
        key = self.key(identity)
        # Grafana takes time 0 for "now".
        time = max(start // MILLISECOND, 1)
        return Annotation(
            key=key,
            time=time,
            end=max(end // MILLISECOND, time),
            tags=_fitting([key, tags[0], *self._tags, *tags[1:]]),
            text=html.escape(text[:_TEXT_CHARACTERS]),
            version=version,
        )


def _pair(name: str, value: str) -> str:
    # Grafana drops all from a second colon on.
    return f"{name}:{value.replace(':', '_').strip()[:_TAG_CHARACTERS]}"


def _fitting(tags: Iterable[str]) -> list[str]:
    """Those that fit, the first ones first."""
    kept, room = [], _TAGS_BYTES - 1
    for tag in dict.fromkeys(tags):
        # Go writes these five as \uXXXX.
        size = (
            len(json.dumps(tag, ensure_ascii=False).encode()) + 5 * sum(map(tag.count, "<>&\u2028\u2029")) + 1
        )
        if size <= room:
            kept.append(tag)
            room -= size
    return kept
