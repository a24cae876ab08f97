import numpy as np
import polars as pl
import pytest

from benchmarks import wear
from oddflow.evaluation.predictions import crossings, score
from oddflow.node import harness
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MINUTE
from oddflow.specs.incidents import IncidentSettings
from oddflow.specs.predict import FailureSettings, LimitSettings
from tests.launch import oddflow, write_flow

DAYS = np.arange(20 * 144) / 144
NOISE = np.random.default_rng(0).normal(0, 0.5, len(DAYS))
TANK = LimitSettings(above=100, horizon="1d")


def predicted(values):
    return harness.run(TANK, harness.series(values + NOISE, every=10 * MINUTE))


@pytest.mark.parametrize(
    ("values", "approaches"),
    [
        (7 * DAYS, 1),
        (6 * DAYS + 8 * np.sin(2 * np.pi * DAYS), 1),
        (np.exp(DAYS / 3.5), 1),
        (np.where(DAYS % 3 < 2.7, 7 * DAYS, np.nan), 1),
        (DAYS % 10 * 11, 2),
    ],
    ids=["steady", "daily cycle", "accelerating", "gaps", "emptied"],
)
def test_each_approach_gets_one_timely_warning(values, approaches):
    given = predicted(values)
    scored = score(given, crossings(given.drop_nans("value"), above=True), TANK.horizon)
    assert given.height == len(DAYS) and scored.warnings == scored.timely == approaches


def test_a_warning_is_an_incident_that_is_withdrawn_when_the_trend_ends():
    given = predicted(np.minimum(10 * DAYS, 94))
    opened, closed = harness.run(IncidentSettings(), Batch(Kind.PREDICTION, "tank", given)).to_dicts()
    assert opened["severity"] == "warning" and opened["text"].startswith("value reaches 100 in about 2")
    assert closed["text"] == "value is no longer heading for 100."
    assert given["outcome"].drop_nulls().to_list() == ["false"]


@pytest.mark.parametrize("kind", ["steady", "daily", "cyclic", "wandering"])
def test_series_that_stay_clear_are_left_in_peace(kind):
    assert wear.needless_warnings(kind, DAY, margin=1.0, count=40, seed=1) <= 1


def fleet(foretold):
    random, parts = np.random.default_rng(0), []
    for number in range(30):
        life = int(random.integers(150, 250))
        age = np.arange(life) - life
        heat = random.normal(size=life) + foretold * 8 * np.exp(age / 25)
        fields = np.stack([heat, random.normal(size=life), age == -1], axis=1)
        parts.append(
            harness.series(
                fields, MINUTE * (50 * number + np.arange(life)), str(number), ["heat", "hum", "failed"]
            )
        )
    return pl.concat(parts).sort("time", maintain_order=True)


def test_failures_are_learnt_only_where_something_foretells_them():
    settings = FailureSettings(event="failed = 1", horizon="30m")
    assert not harness.run(settings, fleet(False))["warning"].any()
    later = harness.run(settings, fleet(True)).filter(pl.col("sensor").cast(int) >= 15)
    assert later["outcome"].eq("foreseen").sum() == 15
    assert all("; heat, " in text for text in later["text"].drop_nulls())


def test_a_flow_stores_the_further_columns_and_evaluate_scores_them(tmp_path):
    table = fleet(True).pivot("field", index=["time", "sensor"], values="value")
    table.with_columns(pl.col("time").cast(pl.Datetime("ns"))).write_parquet(
        path := tmp_path / "fleet.parquet"
    )
    nodes = {
        "in": {"type": "file.in", "path": path, "wires": ["fails"]},
        "fails": {"type": "predict.failure", "event": "failed = 1", "horizon": "30m", "wires": ["out"]},
        "out": {"type": "file.out", "path": "out.csv"},
    }
    run = oddflow("run", write_flow(tmp_path, nodes, state="state", runtime={"shards": 2}), "--local")
    stored = pl.read_csv(tmp_path / "out.csv", infer_schema_length=None)
    assert run.code == 0 and stored.height == table.height and stored["lead_seconds"].count() > 15
    scored = oddflow(
        "evaluate", path, "--predictor", "failure", "--set", "event=failed = 1", "--set", "horizon=30m"
    )
    assert "of 30 events" in scored.out, scored.err
