"""Turns state version 1 into today's, so that an upgraded flow goes on scoring with what it had learnt.

Version 1 blended eight predictors and kept an envelope round each view. Its profiles, repeats and baselines carry over
as they are, and its limits become the starting points of the tails. The shapes and spells start afresh.
"""

import numpy as np
import polars as pl

from oddflow.methods.auto.joint import WIDTHS
from oddflow.methods.auto.parameters import BLOCK, FORECAST, MOVE, NOISE, RHYTHM, SEED
from oddflow.methods.auto.relations import FIELD
from oddflow.methods.auto.signals import FAMILIAR, GAUGE
from oddflow.methods.auto.state import BEYOND_LEAN, SERIES
from oddflow.methods.auto.views import spells
from oddflow.methods.auto.views.forecast import ORDER
from oddflow.node.state import State, TableState
from oddflow.records.compiled import Array
from oddflow.records.keys import combine_ids

# The places of version 1's views.
_LEVEL, _FAST, _MEDIUM, _SLOW, _DAILY, _WEEKLY, _SPREAD, _MOVE = range(8)
# Its first five predictors, as weights of the last changes: none, momentum, two averages and a trend.
_LAGS = np.arange(1, ORDER + 1)
_PREDICTORS = np.array([0 * _LAGS, 0.7 * (_LAGS == 1), -(0.7**_LAGS), _LAGS / 9 - 1, (9 - _LAGS) / 36])
# A carried limit counts for this many blocks at most, so that it soon gives way to what is measured.
_MOST_BLOCKS = 24


def is_version_1(state: State) -> bool:
    series = state.tables["units"].arrays.get("series") if "units" in state.tables else None
    return series is not None and "views" in (series.dtype.names or ())


def upgraded(state: State, joint: bool, views: Array) -> State:
    units = state.tables["units"]
    arrays = dict(units.arrays)
    old, baselines = arrays.pop("series"), arrays.pop("baselines")
    relations = {name: arrays.pop(name) for name in ("fields", "covariance", "precision") if joint}
    rows, slots = np.nonzero(old["count"] > 0) if joint else (np.arange(len(old)), np.zeros(len(old), int))
    series, costly = _series(old[rows, slots] if joint else old[:, 0], views)
    own = {"series": series, "costly": costly}
    own["baselines"] = baselines[rows, slots, None] if baselines.shape[1] else baselines[rows]
    tables = {**state.tables, "units": TableState(arrays if joint else arrays | own, units.labels)}
    if joint:
        ids = {name: arrays[name] for name in ("key", "sid", "seen")}
        members = {name: array[rows] for name, array in ids.items()} | own
        members["key"] = combine_ids(members["key"], slots.astype(np.uint64))
        tables["members"] = TableState(members, _field_names(state, members["sid"], slots))
        sizes = np.searchsorted(WIDTHS, np.bincount(rows, minlength=len(old)))
        for size, width in enumerate(WIDTHS):
            chosen = sizes == size
            kept = {name: array[chosen] for name, array in ids.items()}
            kept |= {name: relations[name][chosen, :width, :width] for name in ("covariance", "precision")}
            kept["fields"] = _fields(relations["fields"][chosen, :width], views)
            tables[f"relations {width}"] = TableState(kept)
    return State(tables, state.frames, state.memory)


def _series(old: Array, views: Array) -> tuple[Array, Array]:
    new, costly = np.zeros(len(old), SERIES), np.zeros((len(old), 1), BEYOND_LEAN)
    _copy(old, new["scale"])
    new["scale"]["age"], new["scale"]["stretch"] = old["count"] * old["interval"], 1
    new["first"] = old["first"]
    for name, source in (("count", "repeats"), ("longest", "longest_repeat"), ("rest_count", "rest_repeats")):
        new["repeats"][name] = old[source]
    _copy(old, new["repeats"], "rest_value", "pace")
    new["repeats"]["weight"], new["repeats"]["fell"] = old["repeat_weight"], old["fell_to_rest"]
    for name in ("first", "second", "peak"):
        new["hours"][name] = old[f"hour_{name}"]
    new["hours"]["hour"] = old["hour"]
    for profile, name, view in ((new["day"], "day", _DAILY), (costly["week"][:, 0], "week", _WEEKLY)):
        _copy(old[f"{name}_cursor"], profile)
        profile["nodes"], profile["miss"] = old[name], old["roam"][:, view] * (old["blocks"][:, _WEEKLY] > 0)
    costly["started"][:, 0] = old["count"] >= SEED
    _carry_range(old, new)
    _carry_spells(old, new["spells"])
    _carry_limits(old, new, views)
    return new, costly


def _envelope(old: Array, view: int) -> tuple[Array, Array]:
    now = old["views"][:, view]
    known = old["blocks"][:, view] > 0
    low = np.minimum(np.minimum(old["low"], old["recent_low"])[:, view], now)
    high = np.maximum(np.maximum(old["high"], old["recent_high"])[:, view], now)
    return np.where(known, low, now), np.where(known, high, now)


def _carry_range(old: Array, new: Array) -> None:
    (low, high), extent, signal, levels = _envelope(old, _LEVEL), new["extent"], new["signal"], new["levels"]
    new["records"]["low"], new["records"]["high"] = low, high
    for which, envelope in enumerate(((low, high), _envelope(old, _FAST))):
        span = extent["ranges"][:, which]
        span["low"], span["high"] = envelope
        span["older_low"] = span["newer_low"] = np.inf
        span["older_high"] = span["newer_high"] = -np.inf
    extent["average"], extent["settled"] = old["views"][:, _MEDIUM], new["scale"]["age"]
    levels["quick"], levels["slow"], levels["noise"] = (
        old["views"][:, _FAST],
        old["views"][:, _SLOW],
        old["scale"],
    )
    levels["off_day"], levels["off_week"] = old["views"][:, _DAILY], old["views"][:, _WEEKLY]
    levels["count"] = extent["count"] = np.clip(old["count"] - SEED, 0, 2**30)

    with np.errstate(over="ignore"):
        signal["lowest"], signal["highest"] = (old["origin"] + old["unit"] * end for end in (low, high))
        signal["known"][:, 0] = old["origin"]
    signal["form"], signal["visits"][:, 0] = GAUGE, FAMILIAR
    signal["values"] = np.where(old["changes"] == 0, 1, 255)
    # Only a series at its highest may turn out to be a counter that has never been reset.
    signal["falls"] = np.where(old["value"] < high, np.minimum(old["changes"] / 2, 50), 0)


def _carry_spells(old: Array, new: Array) -> None:
    """A series that kept coming back to other levels is taken for a cycle between them."""
    visited = np.where(old["levels"]["visits"] > 0, old["levels"]["value"], old["last"][:, None])
    low, high = np.minimum(visited.min(axis=1), old["last"]), np.maximum(visited.max(axis=1), old["last"])
    cycles = high - low > 2 * spells.APART * old["scale"]
    for side, level in enumerate((low, high)):
        spell = new["by"][:, side]
        spell["level"], spell["deviation"] = np.where(cycles, level, old["last"]), cycles * old["scale"]
        spell["readings"], spell["count"] = cycles * 64, cycles * spells.FEWEST
    new["on"] = cycles & (old["last"] > (low + high) / 2)


def _carry_limits(old: Array, new: Array, views: Array) -> None:
    errors, forecaster = old["errors"] + 1e-20, new["forecaster"]
    best = errors[:, : len(_PREDICTORS)].argmin(axis=1)
    forecaster["weights"], forecaster["last"] = _PREDICTORS[best], old["last"]
    moving = _PREDICTORS[best, 0] > 0
    forecaster["changes"] = (moving * (old["last"] - old["before_last"]))[:, None]
    # The predictors that used a profile have no counterpart.
    worse = np.minimum(errors[np.arange(len(old)), best] / errors.min(axis=1), 100)
    scale = np.maximum(np.maximum(old["scale"], old["recent_scale"]) * worse, 0.5 * old["resolution"])
    forecaster["power"] = scale**2
    blocks = np.minimum((old["count"] - SEED) // BLOCK, _MOST_BLOCKS)
    for view, tail in ((FORECAST, 0), (NOISE, 1)):
        limit = 1.2 * scale * old["tail_limit"][:, tail] + (view == NOISE) * old["resolution"]
        _start_tail(new["tails"][:, view], views[view], limit, blocks)
    for view, source in ((MOVE, _MOVE), (RHYTHM, _DAILY)):
        reach = np.abs(_envelope(old, source)).max(axis=0) + old["resolution"]
        known = np.minimum(old["blocks"][:, source], blocks)
        _start_tail(new["tails"][:, view], views[view], 1.5 * np.exp(views[view]["margin"]) * reach, known)


def _start_tail(tail: Array, view: np.void, limit: Array, blocks: Array) -> None:
    known = (limit > 0) & (blocks > 0)
    tail["limit"], tail["blocks"] = known * limit, known * blocks
    tail["high"] = np.log(np.where(known, limit, 1)) - view["margin"]
    tail["usual"] = tail["last"] = tail["high"] - 0.5
    tail["base"], tail["spread"], tail["step"] = np.exp(tail["usual"]), 0.1, 0.2


def _fields(old: Array, views: Array) -> Array:
    new = np.zeros(old.shape, FIELD)
    _copy(old, new)
    _start_tail(new["errors"], views[FORECAST], old["limit"], np.minimum(old["tail"]["blocks"], _MOST_BLOCKS))
    return new


def _field_names(state: State, sids: Array, slots: Array) -> pl.DataFrame:
    sensors, names = state.tables["slots"].arrays, state.tables["field_names"]
    rows = (
        pl.Series(sids).replace_strict(sensors["key"], np.arange(len(sensors["key"])), default=0).to_numpy()
    )
    ids = pl.Series("field", sensors["fields"][rows.astype(np.int64), slots])
    assert names.labels is not None
    return (
        ids.replace_strict(names.arrays["key"], names.labels["field"], default="").cast(pl.String).to_frame()
    )


def _copy(old: Array, new: Array, *names: str) -> None:
    """Copy these members, or all that both have."""
    for name in names or set(old.dtype.names or ()) & set(new.dtype.names or ()):
        new[name] = old[name]
