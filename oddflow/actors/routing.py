"""Which shard a sensor lives in."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from oddflow.records.compiled import Array
from oddflow.records.keys import matches

PARTITIONS = 4096
# Up to here, a pass over the batch for each shard is quicker than sorting it.
FEW_SHARDS = 4
# Every shard sends to every group actor at every step, so their number must not grow with the shards'.
MAX_GROUP_ACTORS = 16


@dataclass(frozen=True)
class Routing:
    """The hashed shards come first, then one per dedicated pattern."""

    shards: int
    dedicated: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.shards + len(self.dedicated)

    @property
    def groups(self) -> "Routing":
        """The same for group actors, with a group's id in place of a sensor's."""
        return Routing(min(self.shards, MAX_GROUP_ACTORS))

    def hashed(self, sids: Array) -> Array:
        return (sids & np.uint64(PARTITIONS - 1)).astype(np.uint16) % np.uint16(self.shards)

    def shard_of(self, frame: pl.DataFrame, by: str = "sid") -> Array:
        shard = self.hashed(frame[by].to_numpy())
        for number, pattern in reversed(list(enumerate(self.dedicated, self.shards))):
            shard[frame.select(matches(pl.col("sensor"), [pattern])).to_series().to_numpy()] = number
        return shard

    def split(self, frame: pl.DataFrame, by: str = "sid") -> list[pl.DataFrame]:
        if len(self) == 1:
            return [frame]
        shard = self.shard_of(frame, by)
        if len(self) <= FEW_SHARDS:
            return [frame.filter(pl.Series(shard == number)) for number in range(len(self))]
        order = np.argsort(shard, kind="stable")
        ends = np.cumsum(np.bincount(shard, minlength=len(self)))
        return [frame[rows] for rows in np.split(order.astype(np.uint32), ends[:-1])]
