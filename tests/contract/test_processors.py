"""What holds for every registered node type between a source and a sink. Registering a type enrols it."""

import functools
import io
import itertools
from dataclasses import replace

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from oddflow.actors.archive import read_state, write_state
from oddflow.actors.routing import Routing
from oddflow.flows.registry import node_types
from oddflow.node import harness
from oddflow.node.base import Clock, Context, build
from oddflow.node.state import merge, stack
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.times import MIN_TIME, NEVER
from tests.contract import inputs
from tests.contract.inputs import EVERY, LENGTH, START
from tests.needs import missing

END = START + (LENGTH - 1) * EVERY
TYPES = [name for name, model in node_types().items() if model.role in ("shard", "predictor")]


@pytest.fixture(params=TYPES)
def settings(request):
    model = node_types()[request.param]
    settings = model.model_validate(model.example)
    if need := settings.unmet_need():
        missing(need)
    return settings


def stored(state):
    file = io.BytesIO()
    write_state(state, file)
    return read_state(file)


class Shards:
    """A node as the runtime holds it: an instance per shard, and its merger or its groupers."""

    def __init__(self, settings, count=1, **context):
        self.settings, self.routing, self.given = settings, Routing(count), []
        self.nodes = [harness.make(settings, index=i, instances=count, **context) for i in range(count)]
        self.merger = build(settings, Context(**context), merger=True) if settings.merger else None
        self.groupers = [
            build(settings, Context(**context), grouper=True) for _ in range(count if settings.grouper else 0)
        ]

    def step(self, batches, clock, answer_fits=True):
        given = []
        for i, node in enumerate(self.nodes):
            own = [replace(batch, frame=self.routing.split(batch.frame)[i]) for batch in batches]
            own = [batch for batch in own if batch.frame.height]
            given.append(harness.step(node, own, clock) if answer_fits else node.process(own, clock))
            node.fit_jobs(100)
            for table in node.tables.values():
                table.evict(min(clock.watermark, (node.held_since() or NEVER) - 1))
        held = [since - 1 for node in self.nodes if (since := node.held_since()) is not None]
        clock = replace(clock, watermark=min([clock.watermark, *held]))
        if self.merger:
            events = Batch(self.settings.gives, "node", stack(given))
            given = [self.merger.process([events] if events.frame.height else [], clock)]
        elif self.groupers:
            shares, given = self.routing.split(stack(given), "group"), []
            for node, share in zip(self.groupers, shares, strict=True):
                own = [Batch(self.settings.gives, "node", share)] if share.height else []
                given.append(harness.step(node, own, clock) if answer_fits else node.process(own, clock))
                node.fit_jobs(100)
                for table in node.tables.values():
                    table.evict(min(clock.watermark, (node.held_since() or NEVER) - 1))
        self.given += given

    def restarted(self, count):
        successor = Shards(self.settings, count)
        for old, new in ((self.nodes, successor.nodes), (self.groupers, successor.groupers)):
            state = merge([stored(node.snapshot()) for node in old])
            for i, node in enumerate(new):
                node.restore(
                    state.share(lambda frame, i=i: successor.routing.hashed(frame["sid"].to_numpy()) == i)
                )
        if self.merger:
            successor.merger.restore(stored(self.merger.snapshot()))
        successor.given = self.given
        return successor

    def records(self):
        return inputs.canonical(stack(self.given))


def between(settings, first_tick, end_tick):
    times = pl.col("time").is_between(START + first_tick * EVERY, START + end_tick * EVERY, closed="left")
    batches = [replace(batch, frame=batch.frame.filter(times)) for batch in inputs.for_node(type(settings))]
    return batches, Clock(START + (end_tick - 1) * EVERY, final=end_tick == LENGTH)


@functools.cache
def in_one_batch(model):
    settings = model.model_validate(model.example)
    return inputs.canonical(harness.run(settings, *inputs.for_node(model)))


def assert_same_records(shards):
    assert_frame_equal(shards.records(), in_one_batch(type(shards.settings)), check_exact=True)


def test_gives_records_of_its_kind(settings):
    records = in_one_batch(type(settings))
    expected = frames.SCHEMAS[settings.gives]
    assert {name: records.schema[name] for name in expected} == expected
    assert records.height > 0
    if "score" in records.columns:
        assert records["score"].is_not_null().any(), "the example must get past warming up"
        assert records["outlier"].equals((records["score"] > 1).fill_null(False), check_names=False)


def test_any_batch_split_gives_the_same_records(settings):
    shards, cuts = Shards(settings), [0, 0, 1, 2, 65, 66, 299, 331, 431, 432, 433, 480, 490, 601, 699, LENGTH]
    for first, end in itertools.pairwise(cuts):
        shards.step(*between(settings, first, end))
    assert_same_records(shards)


def test_any_interleaving_of_sensors_gives_the_same_records(settings):
    shards = Shards(settings)
    for sensor in reversed(inputs.SENSORS):
        own = [
            replace(batch, frame=batch.frame.filter(sensor=sensor))
            for batch in inputs.for_node(type(settings))
        ]
        shards.step(own, Clock(MIN_TIME))
    shards.step([], Clock(END, final=True))
    assert_same_records(shards)


def test_restarts_with_other_shard_counts_and_lost_fits_give_the_same_records(settings):
    shards, first = Shards(settings), 0
    for end, count in [(3, 3), (310, 2), (433, 1), (495, 3), (605, 2)]:
        shards.step([], Clock(START + (first - 1) * EVERY if first else MIN_TIME))
        shards.step(*between(settings, first, end), answer_fits=False)
        shards, first = shards.restarted(count), end
    shards.step(*between(settings, first, LENGTH))
    assert_same_records(shards)


def test_later_readings_do_not_change_earlier_records(settings):
    shards = Shards(settings)
    batches, clock = between(settings, 0, 640)
    shards.step(batches, clock)
    early = pl.col("time") < START + 600 * EVERY
    assert_frame_equal(
        shards.records().filter(early), in_one_batch(type(settings)).filter(early), check_exact=True
    )


def test_when_idle_sensors_are_evicted_does_not_matter(settings):
    whole, split = (Shards(settings, evict_after=20 * EVERY) for _ in range(2))
    whole.step(*between(settings, 0, LENGTH))
    for first, end in itertools.pairwise([0, 475, 495, 502, LENGTH]):
        split.step(*between(settings, first, end))
    assert_frame_equal(split.records(), whole.records(), check_exact=True)
