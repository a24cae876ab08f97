import numpy as np
import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from oddflow.node.table import Table
from oddflow.records.keys import join_text, split_text, text_id, text_ids


def records(pairs):
    frame = pl.DataFrame(pairs, schema={"sensor": pl.String, "time": pl.Int64}, orient="row")
    return frame.with_columns(sid=pl.Series(text_ids(frame["sensor"]))).with_columns(key="sid")


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 3), st.booleans()), max_size=120))
def test_a_table_counts_like_a_dictionary_whenever_it_evicts_or_restarts(events):
    def new_table():
        table = Table(labels=["sensor"], evict_after=20)
        table.declare("count", np.int64)
        return table

    table, known, now = new_table(), {}, 0
    for sensor, step, tidy in events:
        now += step
        count, seen = known.get(sensor, (0, now))
        known[sensor] = (count + 1 if now - seen <= 20 else 1, now)
        (row,) = table.rows(records([(str(sensor), now)]))
        table["count"][row] += 1
        assert (table["count"][row], table.labels["sensor"][int(row)]) == (known[sensor][0], str(sensor))
        if tidy:
            table.evict(now)
            state, table = table.snapshot(), new_table()
            table.restore(state)


def test_eviction_bounds_the_size():
    table = Table(evict_after=10)
    for now in range(300):
        table.rows(records([(f"{now}-{i}", now) for i in range(50)]))
        table.evict(now)
    assert 550 <= table.size <= 600


@given(st.lists(st.text(alphabet="/%25F\\ б,", max_size=6), min_size=1, max_size=3))
def test_keys_keep_their_parts(parts):
    assert split_text(join_text(parts)) == parts


def test_ids_never_change_as_checkpoints_hold_them():
    assert text_id("x") == 3204358148266727566


def test_the_members_of_records_are_restored_by_name():
    old, new = Table(), Table()
    old.declare(
        "state", [("a", "i8"), ("gone", "f8"), ("b", "f4", 2), ("inner", [("x", "i4"), ("y", "i4")])], 2
    )
    new.declare(
        "state", [("inner", [("y", "i8"), ("x", "i8")]), ("b", "f8", 3), ("added", "i8"), ("a", "i8")], 1
    )
    old.rows(records([("s", 1)]))
    old["state"][0, 1] = (1, 2.0, [3, 4], (5, 6))
    new.restore(old.snapshot())
    state = new["state"][0, 1]
    assert (state["a"], state["added"], state["b"].tolist()) == (1, 0, [3, 4, 0])
    assert (state["inner"]["x"], state["inner"]["y"]) == (5, 6)
