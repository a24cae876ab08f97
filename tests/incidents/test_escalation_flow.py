import polars as pl
import pytest

from tests.incidents.helpers import at, calm
from tests.runtime.helpers import run_here


@pytest.mark.parametrize(("escalate", "severities"), [(False, ["info"]), (True, ["info", "warning"])])
def test_a_file_gets_escalations_only_on_request(tmp_path, escalate, severities):
    values = calm(60)
    values[50:] = -9999
    pl.DataFrame({"time": [at(minute) for minute in range(60)], "t": values}).write_csv(tmp_path / "in.csv")
    nodes = {
        "readings": {"type": "file.in", "path": "in.csv", "wires": ["detect"]},
        "detect": {"type": "detect.pca", "wires": ["incidents"]},
        "incidents": {"type": "incidents", "escalate": escalate, "wires": ["log"]},
        "log": {"type": "file.out", "path": "out.csv"},
    }
    run_here(tmp_path, nodes)
    assert pl.read_csv(tmp_path / "out.csv")["severity"].to_list() == severities
