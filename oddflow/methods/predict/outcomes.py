"""What became of a predictor's warnings. A run of warning records on one series is one warning."""

from typing import Any

import numpy as np
import polars as pl

from oddflow.node.base import Node
from oddflow.node.table import Table
from oddflow.records import frames
from oddflow.records.compiled import Array, kernel, record
from oddflow.records.times import SECOND

FORESEEN, MISSED, FALSE = 1, 2, 3
# A series is trusted while a third of this many latest warnings came true.
REMEMBERED = 30

# `history` has a bit for each of the latest warnings, and `hits` counts those that are set.
_RECORD = record(
    since=np.int64, until=np.int64, lead=np.float64, totals=(np.int32, 4), history=np.uint32, hits=np.uint8,
    open=np.bool_, in_event=np.bool_,
)  # fmt: skip


class Outcomes:
    """Part of a node, which keeps a record in each row of one of its tables."""

    def __init__(self, node: Node[Any], table: Table) -> None:
        self._node, self._table = node, table
        table.declare("outcomes", _RECORD)

    def settle(self, rows: Array, times: Array, warnings: Array, until: Array, events: Array) -> pl.DataFrame:
        """Each row's `outcome`, `lead_seconds` and `trusted`. A warning that has ended is false at `until`."""
        outcomes, leads, trusted = _settle(self._table["outcomes"], rows, times, warnings, until, events)
        counts = np.bincount(outcomes, minlength=4)
        for code, what in ((FORESEEN, "foreseen"), (MISSED, "missed"), (FALSE, "false warnings")):
            self._node.count(what, counts[code])
        self._node.count("seconds of lead in all", int(leads.sum()))
        given = pl.DataFrame(
            {"outcome": frames.named(outcomes, frames.OUTCOMES), "lead_seconds": leads, "trusted": trusted}
        )
        return given.with_columns(lead_seconds=pl.when(pl.Series(outcomes == FORESEEN)).then("lead_seconds"))

    def of(self, row: int) -> dict[str, Any]:
        own = self._table["outcomes"][row]
        _, foreseen, missed, false = own["totals"].tolist()
        lead = int(own["lead"] / foreseen * SECOND) if foreseen else None
        return {"foreseen": foreseen, "missed": missed, "false": false, "mean_lead_interval": lead}


@kernel
def _settle(
    records: Array, rows: Array, times: Array, warnings: Array, until: Array, events: Array
) -> tuple[Array, Array, Array]:
    outcomes, leads, trusted = (
        np.zeros(len(rows), np.uint8),
        np.zeros(len(rows)),
        np.zeros(len(rows), np.bool_),
    )
    for i in range(len(rows)):
        own, outcome = records[rows[i]], 0
        if events[i] and not own.in_event:
            outcome = FORESEEN if own.open else MISSED
        elif own.open and not warnings[i] and times[i] >= own.until:
            outcome = FALSE
        if outcome == FORESEEN:
            leads[i] = (times[i] - own.since) / SECOND
            own.lead += leads[i]
        if outcome and own.open:
            own.hits += (outcome == FORESEEN) - (own.history >> (REMEMBERED - 1) & 1)
            own.history, own.open = (own.history << 1 | (outcome == FORESEEN)) & (2**REMEMBERED - 1), False
        if warnings[i] and not events[i]:
            own.since, own.until, own.open = own.since if own.open else times[i], until[i], True
        if outcome:
            own.totals[outcome] += 1
        own.in_event, outcomes[i], trusted[i] = events[i], outcome, 3 * own.hits >= REMEMBERED
    return outcomes, leads, trusted
