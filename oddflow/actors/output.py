"""What one actor sends to the next, and its form on the way."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from oddflow.node.base import Clock
from oddflow.records.compiled import Array

# Below this many rows, taking a frame apart costs more than it saves.
PACKED_FROM = 2000


@dataclass(frozen=True)
class Output:
    """What a task gave in one step."""

    task: str
    frame: pl.DataFrame
    clock: Clock
    # Set if it has been trimmed for this task alone.
    consumer: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Ray moves NumPy arrays with one copy, and a polars frame with four."""
        frame, rest = self.frame, (self.clock, self.consumer)
        if frame.height < PACKED_FROM:
            return Output, (self.task, frame, *rest)
        whole = [column for column in frame if not column.has_nulls()]
        numbers = {c.name: c.to_numpy() for c in whole if c.dtype.is_integer() or c.dtype.is_float()}
        texts = [column for column in whole if column.dtype == pl.String and column[0] == column[-1]]
        constants = {column.name: column[0] for column in texts if (column == column[0]).all()}
        others = np.frombuffer(frame.drop(*numbers, *constants).serialize(), np.uint8)
        return _unpack, (self.task, frame.columns, frame.height, numbers, constants, others, *rest)


def _unpack(
    task: str, names: list[str], rows: int, numbers: dict[str, Array], constants: dict[str, str], others: Array,
    clock: Clock, consumer: str | None,
) -> Output:  # fmt: skip
    columns = pl.DataFrame.deserialize(io.BytesIO(others.data)).to_dict()
    # Copied, as a node that kept them would pin the whole batch in Ray's store.
    columns |= {name: pl.Series(array.copy()) for name, array in numbers.items()}
    columns |= {name: pl.Series([text]).new_from_index(0, rows) for name, text in constants.items()}
    return Output(task, pl.DataFrame({name: columns[name] for name in names}), clock, consumer)
