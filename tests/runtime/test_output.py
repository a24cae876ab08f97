import pytest
from polars.testing import assert_frame_equal

from oddflow.actors.output import PACKED_FROM, Output
from oddflow.node.base import Clock
from tests.contract import inputs


@pytest.mark.parametrize("columns", [["*"], ["time", "value"], ["tag_names"]])
def test_a_frame_arrives_as_it_was_sent(columns):
    sent = Output("detect", inputs.verdicts().select(columns), Clock(5), "out")
    assert sent.frame.height > PACKED_FROM
    unpack, packed = sent.__reduce__()
    arrived = unpack(*packed)
    assert_frame_equal(arrived.frame, sent.frame, check_exact=True)
    assert (arrived.task, arrived.clock, arrived.consumer) == ("detect", Clock(5), "out")
