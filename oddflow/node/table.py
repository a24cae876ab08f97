"""Virtual actors: one row of state arrays per series or sensor, found by its id."""

import contextlib
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import DTypeLike

from oddflow.node.state import TableState
from oddflow.records.compiled import Array, column, kernel
from oddflow.records.times import MIN_TIME, NEVER

_SLOT = np.dtype([("key", np.uint64), ("row", np.int64)])  # row + 1, so that 0 is a free slot
_RETIRED = MIN_TIME - 1
_MOVE_BYTES = 2**25


class Table:
    """Named arrays with one row per key. A new row is all zeros.

    Arrays are replaced as the table grows and rows move when others are evicted, so take `table[name]` after
    `rows()` and keep neither arrays nor row numbers from one batch to the next.
    """

    def __init__(
        self, labels: Sequence[str] = (), evict_after: int | None = None, shared: bool = False
    ) -> None:
        self.size = 0
        # The rows that the last `evict` found idle and left in place.
        self.idle_rows = 0
        # How many rows the last call of `rows` created. They are the last ones.
        self.created = 0
        self._label_names = list(labels)
        self._labels = pl.DataFrame(schema=dict.fromkeys(labels, pl.String))
        self._idle = NEVER if evict_after is None else evict_after
        self._shared = shared
        self._slots = np.zeros(16, _SLOT)
        self._arrays: dict[str, Array] = {
            "key": np.zeros(8, np.uint64),
            "sid": np.zeros(8, np.uint64),
            "seen": np.zeros(8, np.int64),
        }

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name][: self.size]

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    @property
    def labels(self) -> pl.DataFrame:
        """The label columns of the record that created each row."""
        return self._labels

    @property
    def nbytes(self) -> int:
        return sum(self[name].nbytes for name in self._arrays) + self._slots.nbytes

    def declare(self, name: str, dtype: DTypeLike, *shape: int) -> None:
        """Add an array with this shape per row, or widen it to at least this shape with zeros."""
        old = self._arrays.get(name)
        if old is not None:
            shape = tuple(np.maximum(shape, old.shape[1:]).tolist())
        if old is None or shape != old.shape[1:] or (old.dtype.names and old.dtype != dtype):
            self._allocate(name, dtype, (len(self._arrays["key"]), *shape))

    def rows(self, frame: pl.DataFrame, key: str = "key") -> Array:
        """The row of each record by its `key` column, created if new. Also reads `sid`, `time` and the labels.

        A key that returns after more than `evict_after` gets a new row, so results are the same whether or not
        `evict` has run in between.
        """
        keys, times = column(frame, key), column(frame, "time")
        rows, creators = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
        before, done = self.size, 0
        while True:
            arrays = self._arrays
            done, self.size = _assign(
                self._slots, arrays["key"], arrays["seen"], self.size, self._idle,
                keys, times, done, rows, creators[self.size - before :],
            )  # fmt: skip
            if done == len(keys):
                break
            self._reserve(self.size + max(self.size // 2, 8))
        self.created = self.size - before
        if self.created:
            created = creators[: self.size - before]
            self["sid"][before:] = frame["sid"].to_numpy()[created]
            if self._label_names:
                self._add_labels(frame.select(self._label_names)[created])
        return rows

    def find(self, keys: Array) -> Array:
        """The row of each key, or -1."""
        return _find(self._slots, np.array(keys, np.uint64))

    def of_sensor(self, sid: int) -> Array:
        return np.flatnonzero((self["sid"] == np.uint64(sid)) & (self["seen"] != _RETIRED))

    def evict(self, watermark: int, at_once: bool = False) -> int:
        """Drop idle rows: `at_once`, or when there are enough to be worth the work. Returns how many went."""
        if self._idle == NEVER or watermark <= MIN_TIME:
            return 0
        idle = self["seen"] < max(watermark - self._idle, MIN_TIME)
        count = self.idle_rows = int(idle.sum())
        if count * 16 <= self.size * (not at_once):
            return 0
        self.drop(idle)
        return count

    def drop(self, mask: Array) -> None:
        """Remove rows, filling their places from the end."""
        size = self.size - int(mask.sum())
        holes, movers = np.flatnonzero(mask[:size]), size + np.flatnonzero(~mask[size:])
        for array in self._arrays.values():
            array[holes] = array[movers]
            array[size : self.size] = np.zeros((), array.dtype)
        if self._label_names:
            order = np.arange(size)
            order[holes] = movers
            self._labels = _compact(self._labels[order])
        self.size, self.idle_rows = size, 0
        self._index()

    def snapshot(self) -> TableState:
        labels = self._labels if self._label_names else None
        return TableState({name: self[name] for name in self._arrays}, labels, self._shared)

    def restore(self, state: TableState) -> None:
        """Arrays and the members of records are matched by name. A member that was not stored is zero."""
        stored = state.arrays if state.disposable else dict(state.arrays)
        size, self.size = len(stored["key"]), 0
        self._reserve(size + 8)
        for name in list(stored):
            self.declare(name, self._arrays.get(name, stored[name]).dtype, *stored[name].shape[1:])
            _move(stored, name, self._arrays[name], size)
        self.size = size
        if state.labels is not None:
            self._labels = state.labels
        self._index()

    def _add_labels(self, labels: pl.DataFrame) -> None:
        self._labels = pl.concat([self._labels, _compact(labels)])
        if self._labels.n_chunks() > 32:
            self._labels = self._labels.rechunk()

    def _allocate(self, name: str, dtype: DTypeLike, shape: tuple[int, ...]) -> None:
        # Untouched zeros take no memory, so spare capacity is free.
        new = np.zeros(shape, dtype)
        if name in self._arrays:
            _move(self._arrays, name, new, self.size)
        self._arrays[name] = new

    def _reserve(self, capacity: int) -> None:
        for name in list(self._arrays):
            self._allocate(name, self[name].dtype, (capacity, *self[name].shape[1:]))
        self._index()

    def _index(self) -> None:
        capacity = len(self._arrays["key"])
        self._slots = np.zeros(1 << (capacity * 4 // 3).bit_length(), _SLOT)
        _fill(self._slots, self["key"], self["seen"])


def _move(arrays: dict[str, Array], name: str, target: Array, rows: int) -> None:
    """Take an array out and copy it, freeing it from the end on the way, so that it is never in memory twice."""
    source = arrays.pop(name)
    chunk = max(_MOVE_BYTES // max(source[:1].nbytes, 1), 1)
    for end in range(rows, 0, -chunk):
        start = max(end - chunk, 0)
        _copy(source[start:end], target[start:end])
        with contextlib.suppress(ValueError):  # someone still looks at it
            source.resize((start, *source.shape[1:]))


def _copy(source: Array, target: Array) -> None:
    """Copy what both have. NumPy itself would assign the members of records by position."""
    if source.dtype != target.dtype and source.dtype.names and target.dtype.names:
        for member in set(source.dtype.names) & set(target.dtype.names):
            _copy(source[member], target[member])
    else:
        both = tuple(slice(min(sizes)) for sizes in zip(source.shape, target.shape, strict=False))
        target[both] = source[both]


def _compact(labels: pl.DataFrame) -> pl.DataFrame:
    """A copy of the texts: gathered ones keep alive the whole buffers they came from."""
    return labels.select(pl.all() + "")


@kernel
def _probe(slots: Array, key: np.uint64) -> int:
    mask = len(slots) - 1
    # The low bits choose the shard, so within one they are far from random.
    at = int(np.int64(key >> np.uint64(24))) & mask
    while slots[at]["row"] != 0 and slots[at]["key"] != key:
        at = (at + 1) & mask
    return at


@kernel
def _find(slots: Array, keys: Array) -> Array:
    rows = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        rows[i] = slots[_probe(slots, keys[i])]["row"] - 1
    return rows


@kernel
def _fill(slots: Array, keys: Array, seen: Array) -> None:
    for row in range(len(keys)):
        if seen[row] != _RETIRED:
            slot = slots[_probe(slots, keys[row])]
            slot["key"], slot["row"] = keys[row], row + 1


@kernel
def _assign(
    slots: Array, row_keys: Array, seen: Array, size: int, idle: int,
    keys: Array, times: Array, start: int, rows: Array, creators: Array,
) -> tuple[int, int]:  # fmt: skip
    """Look up or create rows until done or full. Returns the records done and the new size."""
    created, row = 0, -1
    for i in range(start, len(keys)):
        # A fleet tends to report in the same order each time, and the next row is in the CPU's cache.
        row += 1
        if row == size or row_keys[row] != keys[i] or seen[row] == _RETIRED:
            row = slots[_probe(slots, keys[i])]["row"] - 1
        if row < 0 or (idle != NEVER and times[i] - seen[row] > idle):
            if size == len(row_keys):
                return i, size
            if row >= 0:
                seen[row] = _RETIRED
            slot = slots[_probe(slots, keys[i])]
            row, size = size, size + 1
            slot["key"], slot["row"] = keys[i], size
            row_keys[row], seen[row] = keys[i], times[i]
            creators[created] = i
            created += 1
        seen[row] = max(seen[row], times[i])
        rows[i] = row
    return len(keys), size
