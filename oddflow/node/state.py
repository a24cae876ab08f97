"""A node's state as plain arrays, frames and JSON, and how it is divided among shards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from oddflow.records.compiled import Array


@dataclass
class TableState:
    arrays: dict[str, Array]  # always with `key`, `sid` and `seen`
    labels: pl.DataFrame | None = None
    shared: bool = False
    # Restoring may use it up, to save memory.
    disposable: bool = False

    def take(self, rows: Array) -> "TableState":
        labels = None if self.labels is None else self.labels[rows]
        return TableState({name: array[rows] for name, array in self.arrays.items()}, labels, self.shared)


@dataclass
class State:
    tables: dict[str, TableState] = field(default_factory=dict)
    frames: dict[str, pl.DataFrame] = field(default_factory=dict)
    memory: dict[str, Any] = field(default_factory=dict)

    def share(self, owns: Callable[[pl.DataFrame], Array]) -> "State":
        """The part that belongs to one shard. `owns` gives a mask for a frame with a `sid` column."""
        tables = {}
        for name, table in self.tables.items():
            mine = owns(pl.DataFrame({"sid": table.arrays["sid"]}))
            tables[name] = table if table.shared or mine.all() else table.take(np.flatnonzero(mine))
        frames = {
            name: frame.filter(owns(frame)) if "sid" in frame.columns else frame
            for name, frame in self.frames.items()
        }
        return State(tables, frames, self.memory)


def merge(states: Sequence[State]) -> State:
    """Join the states of several shards. What is not kept per sensor is taken from the first that has it."""
    merged = State()
    for state in reversed(states):
        merged.memory |= state.memory
    for name in {name for state in states for name in state.tables}:
        merged.tables[name] = _merge_tables([state.tables[name] for state in states if name in state.tables])
    for name in {name for state in states for name in state.frames}:
        frames = [state.frames[name] for state in states if name in state.frames]
        merged.frames[name] = stack(frames) if "sid" in frames[0].columns else frames[0]
    return merged


def stack(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Concatenate frames whose array columns may differ in width, padding the narrower with zeros."""
    frames = [frame for frame in frames if frame.height] or frames[:1]
    if len(frames) == 1:
        return frames[0]
    for name, dtype in frames[0].schema.items():
        if isinstance(dtype, pl.Array) and any(frame.schema[name] != dtype for frame in frames):
            matrices = [frame[name].to_numpy() for frame in frames]
            width = max(matrix.shape[1] for matrix in matrices)
            frames = [
                frame.with_columns(pl.Series(name, np.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))))
                for frame, matrix in zip(frames, matrices, strict=True)
            ]
    return pl.concat(frames)


def corner(array: Array) -> tuple[Any, ...]:
    """The index of an array's trailing dimensions within a wider one."""
    return tuple(slice(size) for size in array.shape[1:])


def _merge_tables(tables: Sequence[TableState]) -> TableState:
    if len(tables) == 1:
        return tables[0]
    offsets = np.cumsum([0, *(len(table.arrays["key"]) for table in tables)])
    arrays = {}
    for name in {name for table in tables for name in table.arrays}:
        parts = {i: table.arrays[name] for i, table in enumerate(tables) if name in table.arrays}
        shape = np.max([part.shape for part in parts.values()], axis=0)[1:]
        arrays[name] = np.zeros((offsets[-1], *shape), next(iter(parts.values())).dtype)
        for i, part in parts.items():
            arrays[name][(slice(offsets[i], offsets[i + 1]), *corner(part))] = part
    labels = [table.labels for table in tables if table.labels is not None]
    merged = TableState(arrays, pl.concat(labels) if labels else None, tables[0].shared)
    return merged.take(np.unique(arrays["key"], return_index=True)[1]) if merged.shared else merged
