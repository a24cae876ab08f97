"""A source that reads its own spool, which a listener fills from another thread.

A chunk ends at a tick in the spool or at a fixed size, so a replay gives the same chunks and clocks.
"""

import contextlib
import json
import time
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

import polars as pl

from oddflow.connectors.push.fields import FieldChooser
from oddflow.connectors.push.formats import decoded, paths_of, read_messages
from oddflow.connectors.push.naming import Namer
from oddflow.connectors.push.points import Points
from oddflow.connectors.push.rejected import RejectedPoints
from oddflow.connectors.push.spool import Entry, EntryKind, Spool
from oddflow.connectors.push.timeline import NO_READINGS, Timeline
from oddflow.errors import RunError
from oddflow.node.base import POLL, Chunk, Clock, Context, Source
from oddflow.node.state import State
from oddflow.records import frames
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME, MINUTE, SECOND
from oddflow.specs.http import PushedIn

S = TypeVar("S", bound=PushedIn)

# A reading from further ahead would make its sensor's next ones late for as long.
FURTHEST_AHEAD = 10 * MINUTE
_BYTES_PER_READING = 40
_SAMPLES = [b"m,t=a v=1", b'{"v":1}']


class Listener(Protocol):
    def check(self) -> bool:
        """Whether senders can reach it now. Raises if they never will again."""

    def stop(self) -> None: ...


class PushedSource(Source[S]):
    def __init__(
        self, settings: S, context: Context, first_tags: Sequence[str] = (), untagged: str = ""
    ) -> None:
        """Keys begin with `first_tags`. A point with no tag or measurement is of the sensor `untagged`."""
        super().__init__(settings, context)
        self._timeline = Timeline(self, settings.lateness)
        self._namer = Namer(self, first_tags, untagged or context.node)
        self._fields = FieldChooser(self, paths_of(settings))
        self._listener: Listener | None = None
        self._resources = contextlib.ExitStack()
        self._next_cut = 0.0
        self._saved: int | None = None

    @abstractmethod
    def listen(self, spool: Spool) -> Listener: ...

    @abstractmethod
    def parse(self, messages: pl.DataFrame, labels: list[bytes]) -> tuple[pl.DataFrame, Points]:
        """The points in decoded messages, and for each message its `topic` or null."""

    @property
    def folder(self) -> Path:
        if self.context.folder is None:
            raise RunError("it needs a folder for its spool")
        return self.context.folder

    def open(self) -> None:
        position = self.memory.get("position")
        self._spool = Spool(self.folder / "spool", self.settings.spool_size, position or 0)
        self._resources.callback(self._spool.close)
        self._rejected = RejectedPoints(self, self.folder / "set-aside.jsonl")
        if position is not None and position < self._spool.start:
            self.log.warning("The spool in %s is gone, with all that came after the checkpoint.", self.folder)
        self.memory["position"] = max(position or self._bookmark(), self._spool.start)
        with contextlib.suppress(OSError):
            self._spool.tick()
        # Compile before the first sender is waiting.
        samples = decoded(_SAMPLES).with_columns(
            precision=pl.lit(""), naming_topic=pl.lit(None, pl.String), bare=False
        )
        frames.readings(read_messages(samples, self.settings, "UTC").values.rename({"series": "sensor"}))
        self._listener = self.listen(self._spool)

    def close(self) -> None:
        with self._resources:
            self._stop_listening()

    def wind_down(self) -> bool:
        """Take no more. Returns whether `read` has given all that was taken."""
        self._stop_listening()
        self._timeline.stop_waiting()
        unread = (entry.sort == EntryKind.DATA for entry in self._spool.entries(self.memory["position"]))
        return self._timeline.held.is_empty() and not any(unread)

    def read(self) -> Chunk:
        listening = self._listener is not None and self._listener.check()
        entries = self._next_entries(listening)
        if not entries:
            return Chunk(frames.empty(Kind.READING), Clock(self._timeline.watermark))
        data = [entry for entry in entries if entry.sort == EntryKind.DATA]
        last, paused_since = entries[-1], None
        if last.sort == EntryKind.PAUSE:
            paused_since = data[-1].arrival if data else self.memory["now"]
        readings = self._salvage(data) if data else NO_READINGS
        due = self._timeline.advance(readings, last.arrival, paused_since)
        return Chunk(due, Clock(self._timeline.watermark))

    def snapshot(self) -> State:
        if "position" in self.memory:
            # Held readings are in the checkpoint, but a node that is reset must find them in the spool.
            starts = self._timeline.held["start"]
            self._saved = self.memory["needed"] = starts[0] if len(starts) else self.memory["position"]
            self._spool.sync()
        return super().snapshot()

    def committed(self, memory: dict[str, Any]) -> None:
        self._spool.release(memory.get("needed", 0))
        # The oldest checkpoint changes because the latest snapshot has become one.
        with contextlib.suppress(OSError):
            draft = self.folder / "bookmark.new"
            draft.write_text(json.dumps({"version": 1, "position": self._saved or memory.get("needed", 0)}))
            draft.replace(self.folder / "bookmark.json")

    def _stop_listening(self) -> None:
        listener, self._listener = self._listener, None
        if listener:
            listener.stop()

    def _bookmark(self) -> int:
        """Where a node without a checkpoint begins: after what the last checkpoint of its predecessor covered."""
        try:
            return min(
                int(json.loads((self.folder / "bookmark.json").read_bytes())["position"]), self._spool.end
            )
        except (OSError, ValueError, KeyError, TypeError):
            return 0

    def _next_entries(self, listening: bool) -> list[Entry]:
        entries: list[Entry] = []
        if self._take(entries):
            return entries
        time.sleep(max(self._next_cut - time.monotonic(), 0))
        self._next_cut = time.monotonic() + POLL
        clock_due = self._timeline.watermark > MIN_TIME and abs(time.time_ns() - self.memory["now"]) >= SECOND
        if entries or clock_due or self._timeline.held.height or self._spool.end > self.memory["position"]:
            with contextlib.suppress(OSError):
                self._spool.tick(listening)
            if not self._take(entries):
                # The disk is full. What was acknowledged is given all the same.
                entries.append(Entry(EntryKind.PAUSE, time.time_ns(), b"", b"", 0, 0))
        return entries

    def _take(self, entries: list[Entry]) -> bool:
        """Add to the entries of a chunk. Returns whether it is complete."""
        for entry in self._spool.entries(self.memory["position"]):
            self.memory["position"] = entry.end
            if entry.sort == EntryKind.DAMAGE:
                self.log.error("%d bytes of the spool are damaged, and are skipped.", entry.end - entry.start)
                self.drop("damaged in the spool")
                continue
            entries.append(entry)
            size = entry.end - entries[0].start
            if entry.sort != EntryKind.DATA or size >= self.context.batch_size * _BYTES_PER_READING:
                return True
        return False

    def _salvage(self, entries: list[Entry]) -> pl.DataFrame:
        """A message that broke the parser would otherwise stop the flow again at every restart."""
        try:
            return self._readings(entries)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            if half := len(entries) // 2:
                return pl.concat([self._salvage(entries[:half]), self._salvage(entries[half:])])
            self.log.debug("The parser failed.", exc_info=True)
        [entry] = entries
        self._rejected.add(
            decoded([entry.body]).select("text", reason=pl.lit("unreadable"), time=entry.arrival)
        )
        return NO_READINGS

    def _readings(self, entries: list[Entry]) -> pl.DataFrame:
        _, arrivals, labels, bodies, starts, _ = zip(*entries, strict=True)
        messages, points = self.parse(decoded(bodies), list(labels))
        origins = messages.select("topic", arrival=pl.Series(arrivals), start=pl.Series(starts))
        chosen = self._fields.values(points)
        values = chosen.join(self._namer.name(chosen, points), on="series", maintain_order="left")
        self.count("readings of other fields or measurements left out", chosen.height - values.height)
        values = values.hstack(origins[values["entry"]]).with_columns(
            pl.col("time").fill_null(pl.col("arrival"))
        )
        moment = pl.col("time")
        values = values.with_columns(
            reason=pl.when(moment > pl.col("arrival") + FURTHEST_AHEAD)
            .then(pl.lit("time far in the future"))
            .when(moment <= MIN_TIME)
            .then(pl.lit("timestamp out of range"))
            .otherwise("fault")
        )
        self._reject(points.bad.hstack(origins[points.bad["entry"]]), values.drop_nulls("reason"))
        values = values.filter(pl.col("reason").is_null())
        return frames.readings(values).hstack(values["arrival", "start"])

    def _reject(self, unread: pl.DataFrame, refused: pl.DataFrame) -> None:
        if refused.height:
            text = pl.format("{} {}={} {}", "sensor", "field", "value", "time")
            unread = pl.concat([unread, refused.with_columns(text=text)[unread.columns]])
        if unread.height:
            self._rejected.add(unread.select("reason", "topic", "text", time="arrival"))
