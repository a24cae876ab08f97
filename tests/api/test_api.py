import doctest
import pickle
import subprocess
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import oddflow
from oddflow.api import scanning, streaming
from oddflow.records.frames import as_text_times
from tests.launch import ROOT


@pytest.fixture(scope="module")
def wide():
    noise, count = np.random.default_rng(1).normal, 500
    times = pd.date_range("2025-03-01", periods=count, freq="5min")
    parts = [
        pd.DataFrame(
            {"time": times, "sensor": name, "heat": noise(20, 0.1, count), "wet": noise(50, 1, count)}
        )
        for name in ("attic", "cellar")
    ]
    parts[1].loc[400:410, "heat"] += 9
    parts[0].loc[77, "wet"] = np.nan
    return pd.concat(parts, ignore_index=True).round({"heat": 3, "wet": 3})


@pytest.fixture(scope="module")
def result(wide):
    return oddflow.scan(wide)


def test_the_records_are_those_of_the_command(wide, command, tmp_path):
    wide.to_csv("in.csv", index=False)
    done = command("scan", "in.csv", "--out", "v.csv", "--incidents", "i.csv", "--set", "sensitivity=1.2")
    assert done.code == 0, done.err
    for given in (tmp_path / "in.csv", pl.read_csv("in.csv", try_parse_dates=True)):
        found = oddflow.scan(given, sensitivity=1.2)
        for frame, file in ((found.verdicts, "v.csv"), (found.incidents, "i.csv")):
            frame = as_text_times(frame.with_columns(pl.selectors.datetime().dt.epoch("ns")))
            assert frame.height
            assert_frame_equal(frame, pl.read_csv(file, schema=frame.schema))


def test_every_shape_of_table_gives_the_same_verdicts(wide, result):
    long = wide.melt(["time", "sensor"], var_name="field").dropna()
    order = ["time", "sensor", "field"]
    expected = result.verdicts.sort_values(order, ignore_index=True)
    assert len(expected) == 1999
    for table in (
        long,
        wide.set_index(["sensor", "time"]),
        wide.astype({"sensor": "category", "heat": "Float64", "time": "datetime64[s]"}),
    ):
        pd.testing.assert_frame_equal(
            oddflow.scan(table).verdicts.sort_values(order, ignore_index=True), expected
        )


def test_times_come_back_as_they_were_given(wide):
    series = wide[wide["sensor"] == "cellar"].set_index("time")["heat"]
    for given, settings in ((series, {"timezone": "Asia/Tokyo"}), (series.tz_localize("Europe/Sofia"), {})):
        verdicts = oddflow.scan(given, **settings).verdicts
        assert list(verdicts["time"]) == list(given.index)
        assert str(verdicts["time"].dt.tz) == str(given.index.tz)


def test_it_is_plotted_and_shown_in_a_notebook(result):
    import matplotlib

    matplotlib.use("agg")
    assert result.plot().axes[0].get_title("left") == "cellar: heat"
    assert [axes.get_title("left") for axes in result.plot("attic", "wet").axes] == ["attic: wet"]
    with pytest.raises(oddflow.InputError, match="Did you mean 'attic'"):
        result.plot("atic")
    page = result._repr_html_()
    assert "cellar" in page and page.count("<") == 2


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (pl.DataFrame({"a": [1.0]}), {"sensitivty": 2}, "Did you mean 'sensitivity'"),
        (pl.DataFrame({"a": [1.0]}), {"time": "when"}, "the table: .*when"),
        (pl.DataFrame({"a": []}), {}, "no rows"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, "two columns named 'a'"),
        ({"a": [1.0]}, {}, "not dict"),
    ],
)
def test_what_cannot_be_used_is_explained(table, settings, message):
    with pytest.raises(oddflow.InputError, match=message):
        oddflow.scan(table, **settings)


def test_scanning_imports_neither_ray_nor_pandas():
    code = "import sys, oddflow; assert 'polars' not in sys.modules; import polars as pl;"
    code += "oddflow.scan(pl.Series([1.0, 2.0])); assert not {'ray', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def test_a_stream_gets_the_scores_of_a_scan_whatever_else_is_scored(wide, result):
    rows = wide[wide["sensor"] == "cellar"].head(150)
    detector, scores = oddflow.Detector(), []
    for i, (time, heat, wet) in enumerate(rows[["time", "heat", "wet"]].itertuples(index=False)):
        if i % 20 == 0:
            detector.score_one({"heat": 1e6, "new": 1}, time)
            detector = pickle.loads(pickle.dumps(detector)) if i % 40 else detector
        scores.append(detector.score_one({"heat": heat, "wet": wet}, time))
        detector.learn_one({"heat": heat, "wet": wet}, time)
    expected = result.verdicts.query("sensor == 'cellar'").groupby("time")["score"].max().fillna(0)[:150]
    assert max(scores) > 0 and scores == list(expected)


def test_a_stream_refuses_what_is_no_reading():
    detector = oddflow.Detector()
    assert detector.score_one({"a": None}) == detector.score_one(3, datetime(2025, 1, 1)) == 0
    for arguments, message in (
        (({"a": "warm"},), "'a' must be a number"),
        ((1, 1.7e12), "seconds since 1970"),
    ):
        with pytest.raises(oddflow.InputError, match=message):
            detector.learn_one(*arguments)
    with pytest.raises(oddflow.InputError, match="timezone"):
        oddflow.Detector(timezone="Mars")


def test_the_examples_run():
    outcomes = [doctest.testmod(module) for module in (scanning, streaming)]
    outcomes.append(doctest.testfile(str(next(ROOT.glob("docs/**/python.md"))), module_relative=False))
    assert all(outcome.attempted and not outcome.failed for outcome in outcomes)
