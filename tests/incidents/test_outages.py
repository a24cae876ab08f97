import polars as pl

from benchmarks.outage import steps
from oddflow.methods.incidents import outages


def test_an_outage_taken_in_bulk_gives_the_records_of_one_taken_singly(monkeypatch):
    taken = []
    for name in ("admit", "release"):
        method = getattr(outages.SilentMembers, name)
        monkeypatch.setattr(
            outages.SilentMembers, name, lambda *a, m=method: taken.append(m(*a)) or taken[-1]
        )
    in_bulk = pl.concat(records for _, records in steps(5000))
    assert sum(taken) > 12_000 and in_bulk.height >= 2
    monkeypatch.setattr(outages, "SHORTEST_RUN", 10**9)
    assert in_bulk.equals(pl.concat(records for _, records in steps(5000)))
