"""Times here are seconds from `NOW`."""

import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from oddflow.connectors.push.timeline import NO_READINGS, Timeline
from oddflow.node.base import Context, Node
from oddflow.records.times import DAY, MIN_TIME, SECOND
from tests.push.helpers import http_in

NOW = 20_000 * DAY


class Clockwork:
    def __init__(self, lateness=1):
        self.timeline = Timeline(Node(http_in(), Context()), lateness * SECOND)

    def at(self, now, paused_since=None, **sensors):
        arrived = [
            (NOW + time * SECOND, name, "v", 0.0, "sensor", ord(name), ord(name), NOW + now * SECOND, 0)
            for name, times in sensors.items()
            for time in times
        ]
        paused = None if paused_since is None else NOW + paused_since * SECOND
        due = self.timeline.advance(
            pl.DataFrame(arrived, NO_READINGS.schema, orient="row"), NOW + now * SECOND, paused
        )
        return [(time - NOW) // SECOND for time in due["time"]]

    @property
    def watermark(self):
        return (self.timeline.watermark - NOW) // SECOND


def test_the_clock_is_unknown_before_any_data():
    clock = Clockwork()
    clock.at(0, paused_since=-5)
    clock.at(500)
    assert clock.timeline.watermark == MIN_TIME


def test_points_wait_for_earlier_ones():
    clock = Clockwork(lateness=2)
    assert clock.at(0, a=[-100]) == []
    assert clock.at(1, a=[-200, -50]) == []
    assert clock.at(2) == [-200, -100]
    assert clock.watermark == -100
    assert clock.at(3) == [-50]


def test_late_points_are_put_in_order_too():
    clock = Clockwork(lateness=2)
    clock.at(0, a=[0])
    clock.at(2)
    assert clock.at(3, b=[-5]) + clock.at(4, b=[-6]) + clock.at(5) == [-6, -5]


def test_a_clock_that_is_ahead_neither_waits_nor_moves_the_watermark():
    clock = Clockwork()
    assert clock.at(0, a=[300]) + clock.at(1) == [300]
    assert clock.watermark == 0


def test_time_passes_in_silence_after_old_history_too():
    clock = Clockwork()
    clock.at(0, a=[-9000])
    clock.at(10)
    assert clock.watermark == -9000
    clock.at(61)
    assert clock.watermark == -8940
    clock.at(62, b=[-9999])
    clock.at(71)
    assert clock.watermark == -8930


def test_downtime_is_no_silence_and_senders_get_time_to_catch_up():
    clock = Clockwork()
    clock.at(0, a=[0], b=[0])
    clock.at(1)
    clock.at(600, paused_since=1)
    assert clock.at(602, a=[300, 600]) + clock.at(603) == [300, 600]
    clock.at(625, b=[300, 600])
    assert clock.watermark == 0
    clock.at(631)
    assert clock.watermark == 600


def test_pause_after_pause_does_not_stop_the_clock():
    clock = Clockwork()
    for now in range(0, 100, 10):
        clock.at(now, a=[now])
        clock.at(now + 9, paused_since=now + 1)
    assert clock.watermark == 90


def test_a_wall_clock_set_back_strands_nothing():
    clock = Clockwork()
    clock.at(5000, a=[5000])
    assert clock.at(0) == [5000]


@given(st.lists(st.tuples(st.integers(0, 15), st.sampled_from("ab"), st.integers(0, 3)), max_size=12))
def test_points_within_the_allowance_come_in_order_and_ahead_of_the_watermark(steps):
    clock, now, sent, seen = Clockwork(lateness=4), 0, [], []
    for wait, sensor, delay in steps:
        now, before = now + wait, clock.watermark
        sent.append(now - delay)
        due = clock.at(now, **{sensor: [now - delay]})
        assert all(time > before for time in due)
        seen += due
        assert sorted(time for time in seen if time <= clock.watermark) == sorted(
            time for time in sent if time <= clock.watermark
        )
    assert sorted(seen + clock.at(now + 4)) == sorted(sent)
