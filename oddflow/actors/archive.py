"""One node's state in one file: an uncompressed zip of NumPy arrays, Arrow frames and JSON.

The zip's own CRC-32 of each member is the checksum.
"""

import io
import json
import threading
import zipfile
from typing import IO

import numpy as np
import polars as pl

from oddflow.node.state import State, TableState
from oddflow.records.compiled import Array

# NumPy parses headers with `ast`, which is not thread-safe in Python 3.11.
_reading = threading.Lock()


def write_state(state: State, file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w") as archive:

        def add_frame(name: str, frame: pl.DataFrame) -> None:
            with archive.open(f"{name}.arrow", "w", force_zip64=True) as member:
                member.write(frame.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getbuffer())

        tables = {}
        for name, table in state.tables.items():
            tables[name] = {
                "arrays": list(table.arrays),
                "labels": table.labels is not None,
                "shared": table.shared,
            }
            for column, array in table.arrays.items():
                with archive.open(f"tables/{name}/{column}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
            if table.labels is not None:
                add_frame(f"labels/{name}", table.labels)
        for name, frame in state.frames.items():
            add_frame(f"frames/{name}", frame)
        index = {"tables": tables, "frames": list(state.frames), "memory": state.memory}
        archive.writestr("index.json", json.dumps(index))


def _owning(array: Array) -> Array:
    """NumPy gives a view, which a table could not free bit by bit while it copies from it."""
    whole = array.base
    if not isinstance(whole, np.ndarray) or not array.flags.c_contiguous:
        return array
    whole.resize(array.shape, refcheck=False)  # The size stays, so nothing moves.
    return whole


def read_state(file: IO[bytes]) -> State:
    with zipfile.ZipFile(file) as archive:

        def frame(name: str) -> pl.DataFrame:
            return pl.read_ipc(io.BytesIO(archive.read(f"{name}.arrow")))

        index = json.loads(archive.read("index.json"))
        state = State(
            frames={name: frame(f"frames/{name}") for name in index["frames"]}, memory=index["memory"]
        )
        for name, table in index["tables"].items():
            arrays = {}
            for column in table["arrays"]:
                with _reading, archive.open(f"tables/{name}/{column}.npy") as member:
                    arrays[column] = _owning(np.lib.format.read_array(member, allow_pickle=False))
                    if member.read(1):  # the checksum is tested at the member's end
                        raise zipfile.BadZipFile(f"{name}/{column} is longer than its header says")
            labels = frame(f"labels/{name}") if table["labels"] else None
            state.tables[name] = TableState(arrays, labels, table["shared"])
    return state
