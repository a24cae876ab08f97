import polars as pl
import pytest

from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.prepare import Select

READINGS = frames.readings(
    pl.DataFrame(
        [
            ("north/a", "site/id", "temp"),
            ("north/a", "site/id", "battery"),
            ("south/b", "site/id", "temp"),
            ("north/lab%2F1", "id/site", "temp"),
            ("c", "id", "t.mp"),
        ],
        schema=["sensor", "tag_names", "field"],
        orient="row",
    ).with_columns(time=0, value=pl.int_range(5))
)


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({}, [0, 1, 2, 3, 4]),
        ({"exclude": {}}, [0, 1, 2, 3, 4]),
        ({"sensors": "north/*"}, [0, 1, 3]),
        ({"fields": "t.mp"}, [4]),
        ({"fields": ["t?mp"], "sensors": ["south/b", "c"]}, [2, 4]),
        ({"tags": {"site": "north"}}, [0, 1]),
        ({"tags": {"site": ["lab/?", "south"]}}, [2, 3]),
        ({"tags": {"site": "*", "id": "b"}}, [2]),
        ({"tags": {"floor": "*"}}, []),
        ({"exclude": {"tags": {"site": "north"}, "fields": "temp"}}, [1, 2, 3, 4]),
    ],
)
def test_patterns(settings, kept):
    node = harness.make(Select(**settings))
    given = node.process([Batch(Kind.READING, "in", READINGS)], Clock(0))
    assert given.equals(READINGS[kept] if kept else READINGS.clear())
    assert node.counts["not selected"] == 5 - len(kept)
