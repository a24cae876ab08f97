"""The part of `detect.peers` that runs in the group actors: summaries in, a verdict for each out."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from oddflow.methods.peers import kernel
from oddflow.methods.peers.buckets import LABELS, SUMMARY, complete_until
from oddflow.methods.peers.evidence import CLIP, EVIDENCE
from oddflow.methods.peers.relation import RELATION
from oddflow.methods.peers.signals import COUNTER, GROUP, SIGNALS
from oddflow.methods.peers.text import day_of, describe
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column
from oddflow.records.frames import CAUSES, MARKS, SEVERITIES, Batch
from oddflow.records.kinds import Cause, Kind, Mark, Severity
from oddflow.records.times import DAY, NEVER
from oddflow.specs.peers import PeerSettings

_COUNTED = {
    kernel.LATE: "buckets that came too late",
    kernel.FEW: "buckets with too few peers",
    kernel.LEARNING: "buckets learnt from",
    kernel.UNEXPLAINED: "buckets of series that no peer explains",
    kernel.JUDGED: "buckets judged",
}
_NONE = frames.empty(Kind.VERDICT).with_columns(
    cause=pl.lit(None, CAUSES),
    severity=pl.lit(None, SEVERITIES),
    text=pl.lit(None, pl.String),
    since=pl.lit(None, pl.Int64),
    shared=pl.lit(None, pl.Boolean),
)


class GroupJudge(Processor[PeerSettings]):
    """In its state, `sid` is the group's id, so that a group stays whole when the actors change in number."""

    def __init__(self, settings: PeerSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._groups = self.table("groups")
        self._groups.declare("group", GROUP)
        self._members = self.table("members")
        self._members.declare("member", kernel.MEMBER)
        self._members.declare("relation", RELATION)
        self._members.declare("saved", RELATION)
        self._members.declare("evidence", EVIDENCE)
        self._zone = ZoneInfo(context.timezone)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        parts = [batch.frame.rename({"group": "sid"}) for batch in batches if batch.frame.height]
        if "held" in self.frames:
            parts.insert(0, self.frames["held"])
        if not parts:
            return _NONE
        held = self.frames["held"] = pl.concat(parts)
        due = held["time"] <= complete_until(clock, self.settings.every)
        if not due.any():
            return _NONE
        self.frames["held"] = held.filter(~due)
        return self._judge(held.filter(due))

    def held_since(self) -> int | None:
        held = self.frames.get("held")
        return None if held is None or held.is_empty() else int(held["time"].to_numpy().min(initial=NEVER))

    def _judge(self, frame: pl.DataFrame) -> pl.DataFrame:
        settings, members, size = self.settings, self._members, frame.height
        frame = frame.sort("time", "sid", maintain_order=True)
        times, groups = column(frame, "time"), column(frame, "sid")
        ends = np.append(np.flatnonzero((times[1:] != times[:-1]) | (groups[1:] != groups[:-1])) + 1, size)
        summaries = np.empty(size, SUMMARY)
        for name in SUMMARY.names or ():
            summaries[name] = frame[name].to_numpy()
        rows, group_rows = members.rows(frame), self._groups.rows(frame, "sid")
        verdicts, descriptions = np.zeros(size, kernel.VERDICT), np.empty(size, kernel.DESCRIPTION)
        described = kernel.judge(
            summaries, ends, rows, group_rows, self._groups["group"],
            members["member"], members["relation"], members["saved"], members["evidence"],
            (np.zeros(1, RELATION), np.zeros(1, EVIDENCE)),
            SIGNALS.index(settings.signal), settings.alike, settings.every, verdicts, descriptions, np.empty(size),
        )  # fmt: skip
        status = verdicts["status"].copy()
        for code, amount in enumerate(np.bincount(status).tolist()):
            self.count(_COUNTED[code], amount)
        records = self._records(frame, verdicts, status, descriptions[:described])
        return records if status.all() else records.filter(status != kernel.LATE)

    def _records(
        self, frame: pl.DataFrame, verdicts: Array, status: Array, descriptions: Array
    ) -> pl.DataFrame:
        expected = np.where(status == kernel.JUDGED, verdicts["expected"], np.nan)
        reach, faulty = CLIP * verdicts["width"], verdicts["score"] > 1
        numbers = {
            "value": verdicts["value"].copy(),
            "expected": expected,
            "lower": expected - reach,
            "upper": expected + reach,
            "score": verdicts["score"].copy(),
        }
        texts = _NONE["text"].clear(frame.height)
        if len(descriptions):
            texts.scatter(
                descriptions["row"].copy(), [self._text(frame, verdicts, one) for one in descriptions]
            )
        return frame.select(
            "time",
            *LABELS,
            "key",
            *(pl.Series(name, values, nan_to_null=True) for name, values in numbers.items()),
            sid="member",
            outlier=pl.Series(faulty),
            kind=frames.named(faulty * np.uint8(Mark.DRIFT), MARKS),
            cause=frames.named(faulty * np.uint8(Cause.SENSOR), CAUSES),
            severity=frames.named(faulty * np.uint8(Severity.WARNING), SEVERITIES),
            text=texts,
            since=pl.when(pl.Series(faulty)).then(pl.Series(verdicts["since"].copy())),
            shared=pl.Series([None, True, False]).gather(verdicts["company"].copy()),
        ).select(_NONE.columns)

    def _text(self, frame: pl.DataFrame, verdicts: Array, description: np.void) -> str:
        row = int(description["row"])
        verdict = verdicts[row]
        since = int(verdict["since"])
        return describe(
            frame["field"][row],
            " an hour" if verdict["signal"] == COUNTER else "",
            description["products"],
            float(description["level"]),
            int(verdict["neighbours"]),
            day_of(since, self._zone),
            (frame["time"][row] - since) / DAY,
        )
