"""A few of the trials of `benchmarks.durability`."""

import pytest

from benchmarks.durability import Rig
from tests.needs import missing
from tests.servers.influxdb import InfluxDB


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    if InfluxDB.absence():
        missing(InfluxDB.absence())
    with InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        yield Rig(server, tmp_path_factory.mktemp("trials"))


@pytest.mark.parametrize(("victim", "seed"), [("driver", 0), ("Shard", 1)])
def test_nothing_is_lost_or_doubled_by_a_kill(rig, victim, seed):
    assert rig.kill([victim], seed) == []


def test_nothing_is_lost_or_doubled_when_a_node_of_a_cluster_goes(rig):
    assert rig.remove_node() == []
