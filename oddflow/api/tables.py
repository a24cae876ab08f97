"""Converts between the caller's tables and polars. Neither direction needs pyarrow."""

import sys
from typing import Any

import polars as pl

from oddflow.errors import InputError


def is_pandas(data: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def as_polars(data: Any) -> pl.DataFrame:
    if is_pandas(data):
        return _from_pandas(data)
    if isinstance(data, pl.LazyFrame):
        return data.collect()
    if isinstance(data, pl.Series):
        return data.to_frame(data.name or "value")
    if isinstance(data, pl.DataFrame):
        return data
    raise InputError(f"scan takes a pandas or polars table, a path or paths, not {type(data).__name__}")


def as_pandas(frame: pl.DataFrame) -> Any:
    import pandas as pd

    def convert(column: pl.Series) -> Any:
        if isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone:
            return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(column.dtype.time_zone)
        return pd.Series(column.to_numpy(writable=True))

    return pd.DataFrame({column.name: convert(column) for column in frame})


def _from_pandas(data: Any) -> pl.DataFrame:
    import pandas as pd

    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    named = []
    for level, name in enumerate(data.index.names):
        values = data.index.get_level_values(level)
        temporal = isinstance(values, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        # Row numbers say nothing, and `set_index(..., drop=False)` leaves a copy among the columns.
        if (name is not None or not pd.api.types.is_integer_dtype(values)) and name not in data.columns:
            named.append((name or ("time" if temporal else f"index{level or ''}"), pd.Series(values)))
    named += data.items()
    columns: dict[str, pl.Series] = {}
    for name, values in named:
        text = ".".join(str(part) for part in name if part != "") if isinstance(name, tuple) else str(name)
        if text in columns:
            raise InputError(f"the table has two columns named {text!r}")
        columns[text] = _column(values)
    return pl.DataFrame(columns)


def _column(values: Any) -> pl.Series:
    import pandas as pd

    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        instants = _column(values.dt.tz_convert(None)).dt.replace_time_zone("UTC")
        try:
            return instants.dt.convert_time_zone(str(values.dt.tz))
        except pl.exceptions.PolarsError:  # a fixed offset, which has no name
            return instants
    if values.dtype.kind in "mM":
        return pl.Series(values.dt.as_unit("us" if values.dt.unit == "s" else values.dt.unit).to_numpy())
    if values.dtype.kind in "iub" and not values.hasnans:
        return pl.Series(values.to_numpy(getattr(values.dtype, "numpy_dtype", None)))
    if values.dtype.kind in "iubf":
        # To pandas NaN is a missing value, as an empty cell is in a file.
        return pl.Series(values.to_numpy("float64", na_value=float("nan")), nan_to_null=True)
    texts = values.astype("string").to_numpy(object, na_value=None)
    return pl.Series(texts.tolist(), dtype=pl.String)
