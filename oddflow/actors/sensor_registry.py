"""A shard's list of its sensors, which enforces `max_sensors`."""

import polars as pl

from oddflow.node.base import Context, Node
from oddflow.node.settings import Settings
from oddflow.records.compiled import column


class SensorRegistry(Node[Settings]):
    def __init__(self, context: Context) -> None:
        super().__init__(Settings(), context)
        self.sensors = self.table("sensors", labels=["sensor"])
        self._warned = False

    def admit(self, readings: pl.DataFrame, allowed: int) -> pl.DataFrame:
        """The readings of known sensors, and of new ones while this shard has fewer than `allowed`."""
        room = max(allowed - self.sensors.size, 0)
        if readings.height > room:
            unknown = readings.filter(self.sensors.find(column(readings, "sid")) < 0)
            refused = unknown.unique("sid", maintain_order=True)[room:]
            if refused.height:
                admitted = readings.filter(~pl.col("sid").is_in(refused["sid"].implode()))
                self.drop("over max_sensors", readings.height - admitted.height)
                readings = admitted
                if not self._warned:
                    self._warned = True
                    self.log.warning(
                        "runtime.max_sensors is reached: readings of new sensors, such as %r, are refused."
                        " Raise it, or set runtime.evict_after.",
                        refused["sensor"][0],
                    )
        self.sensors.rows(readings, "sid")
        return readings
