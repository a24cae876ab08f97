"""`influxdb.out`: returns from a write only when the server has stored the points or refused them for good."""

import contextlib
import re

import numpy as np
import polars as pl

from oddflow.connectors.influxdb import points
from oddflow.connectors.influxdb.client import Client, Refused
from oddflow.connectors.influxdb.layout import HEALTH, literal
from oddflow.connectors.influxdb.limits import SeriesWatch
from oddflow.connectors.retry import Backoff, Unavailable
from oddflow.errors import RunError
from oddflow.node.base import Clock, Context, Health, Sink
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.influxdb import InfluxOut

# Half the smallest default limit. InfluxDB 3 takes a second to acknowledge a request of any size.
_BODY_BYTES = 5_000_000
# This many refusals in a row are no longer a matter of a few bad points.
_MOST_REFUSALS = 64
_BAD_LINE = re.compile(r"pars|invalid|line \d|line protocol|conflict", re.IGNORECASE)
_BAD_DATABASE = re.compile(r"limit of \d+ databases|(database|namespace|db) name", re.IGNORECASE)


class InfluxSink(Sink[InfluxOut]):
    def __init__(self, settings: InfluxOut, context: Context) -> None:
        super().__init__(settings, context)
        self._client = Client(settings)
        self._backoff = Backoff(self.log, self._client.name)
        self._watch = SeriesWatch(self.log, context.instances)
        self._body_bytes = _BODY_BYTES
        self._refusals = 0
        self._reported: set[str] = set()

    def open(self) -> None:
        self._client.greet()
        try:
            self._client.write(b"")
        except Refused as refusal:
            # Some versions object to an empty body, but only after checking the token and the bucket.
            if refusal.status != 400 or re.search(r"\borg", refusal.reason, re.IGNORECASE):
                raise
        if not self.context.continued:
            self.memory["overwrites"] = self._finds_earlier_run()

    def close(self) -> None:
        self._client.close()

    def trim(self, batch: Batch) -> pl.DataFrame:
        return batch.wanted(self.settings.only_outliers).drop("hidden", strict=False)

    def write(self, batch: Batch) -> None:
        if batch.kind is Kind.INCIDENT:
            batch = Batch(batch.kind, batch.origin, self._numbered(batch))
        if self._client.major == 1:
            self._watch.note(batch)
        lines = points.record_lines(
            batch, self.context.flow, self._client.major == 3, self.memory.get("overwrites", False)
        )
        ends = np.cumsum(lines.str.len_bytes().to_numpy().astype(np.int64) + 1)
        done = 0
        while done < len(lines):
            room = (ends[done - 1] if done else 0) + self._body_bytes
            end = max(int(np.searchsorted(ends, room, side="right")), done + 1)
            self._store(lines[done:end])
            done = end

    def advance(self, clock: Clock) -> None:
        for name, latest in self.frames.items():
            self.frames[name] = latest.filter(pl.col("time") > clock.watermark)

    def report(self, health: Health) -> None:
        # The next report makes up for a lost one, and writes of results tell what is wrong.
        with contextlib.suppress(RunError):
            line = points.health_lines(health, self.context.flow, self._client.major == 3).item()
            self._client.write(line.encode())

    def _finds_earlier_run(self) -> bool:
        where = f"""WHERE "flow" = {literal(self.context.flow)}"""
        try:
            found = bool(self._client.rows(f'SELECT "readings" FROM "{HEALTH}" {where} LIMIT 1'))
        except RunError:  # A token that may only write is enough for this node.
            return False
        if found and self.context.index == 0:
            self.log.warning(
                "The bucket '%s' holds results of an earlier run of this flow. Its verdicts are overwritten, but its"
                " incidents stay beside the new ones. To clear them, stop the flow and run: DELETE FROM /^oddflow_/ %s",
                *(self.settings.bucket, where),
            )
        return found

    def _numbered(self, incidents: Batch) -> pl.DataFrame:
        """Number the incidents of one series and time, counting on from those of earlier batches."""
        series = ["sid", "field", "state"]
        identity, name = ["time", *series, "id"], f"latest_{incidents.origin}"
        # An escalation can have the very time of its opening, which it must not overwrite.
        record = pl.when("escalation").then(pl.col("id") + pl.col("severity")).otherwise("id")
        records = incidents.frame.with_columns(incident="id", id=record)
        new = records.select(identity).sort("id")
        known = pl.concat([self.frames.get(name, new.clear()), new]).unique(maintain_order=True)
        self.frames[name] = known.filter(pl.col("time") == pl.col("time").max().over(series))
        numbers = known.with_columns(points.nth(*series))
        return records.join(numbers, on=identity, how="left", nulls_equal=True).with_columns(id="incident")

    def _store(self, lines: pl.Series) -> None:
        body = lines.str.join("\n").cast(pl.Binary).item()
        refusal = self._backoff.persist(lambda: self._send(body))
        if refusal is None:
            self._refusals = 0
            self.count("points written", len(lines))
        elif (lost := self._lost_in_partial_write(refusal)) is not None:
            self._lose(min(lost, len(lines)), refusal)
            self.count("points written", max(len(lines) - lost, 0))
        elif refusal.status not in (400, 413, 422) or self._refusals >= _MOST_REFUSALS:
            raise refusal
        else:
            # Nothing was stored. Halves find the size that fits, or the points that are to blame.
            self._refusals += 1
            if len(lines) == 1:
                self._lose(1, refusal)
                return
            if refusal.status == 413:
                self._body_bytes = min(self._body_bytes, len(body) // 2)
            self._store(lines[: len(lines) // 2])
            self._store(lines[len(lines) // 2 :])

    def _send(self, body: bytes) -> Refused | None:
        try:
            self._client.write(body)
        except Refused as refusal:
            # Before 3.11 a node that is stopping answers 400.
            if refusal.status in (400, 422) and _BAD_DATABASE.search(refusal.reason):
                raise RunError(f"{refusal} Correct `bucket`, or remove a database.") from None
            if self._client.major == 3 and refusal.status == 400 and not _BAD_LINE.search(refusal.reason):
                raise Unavailable(str(refusal)) from None
            return refusal
        return None

    def _lost_in_partial_write(self, refusal: Refused) -> int | None:
        dropped = re.findall(r"dropped=(\d+)", refusal.reason)
        if "partial write" not in refusal.reason or not dropped:
            return None
        return int(dropped[-1]) + refusal.reason.count("unable to parse")

    def _lose(self, amount: int, refusal: Refused) -> None:
        self.drop("refused by InfluxDB", amount)
        # Messages quote the point; their first words name the cause.
        cause = " ".join(re.findall(r"[a-z-]+", refusal.reason)[:5])
        if cause not in self._reported and len(self._reported) < 20:
            self._reported.add(cause)
            self.log.warning("%s %d points are lost; more for this cause are only counted.", refusal, amount)
