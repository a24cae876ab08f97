"""What holds for every registered source and sink. Registering a type enrols it, and it then needs a rig."""

import functools
import itertools
import pkgutil
import time
from dataclasses import replace

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from oddflow.flows.registry import node_types
from oddflow.node.base import Chunk, Clock, Context, SlicedSource, build
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME
from tests.contract.inputs import EVERY, SENSORS, START, canonical
from tests.contract.rigs import RIGS, TICKS, offered
from tests.contract.test_processors import stored
from tests.influxdb.conftest import _short_pauses  # noqa: F401
from tests.influxdb.helpers import records
from tests.push.conftest import _quick_polls  # noqa: F401
from tests.push.helpers import opened


def enrolled(role):
    return [
        pytest.param((name, *variant), id="-".join([name, *variant]))
        for name, model in node_types().items()
        if model.role == role
        for variant in list(zip(getattr(RIGS.get(name), "variants", ()))) or [()]
    ]


class Site:
    """One node's surroundings and folder, which outlive its instances."""

    def __init__(self, request):
        name, *variant = request.param
        assert name in RIGS, f"the node type {name} needs a rig in tests/contract/rigs.py"
        self.rig = RIGS[name](request, *variant)
        self.settings = node_types()[name].model_validate(self.rig.settings)
        self.folder = request.getfixturevalue("tmp_path_factory").mktemp("node")

    def opened(self, state=None, **context):
        return opened(self.settings, self.folder, state, continued=state is not None, **context)


@pytest.fixture(params=enrolled("source"))
def source_site(request):
    return lambda: Site(request)


@pytest.fixture(params=enrolled("sink"))
def sink_site(request):
    return lambda: Site(request)


def chunks(source, given=0):
    """Up to the source's end. A pushed one has none, and is read until all that was sent has come."""
    deadline = time.monotonic() + 60
    while not (source.settings.pushed and given >= offered().height):
        assert time.monotonic() < deadline, f"only {given} readings came"
        yield (chunk := source.read())
        given += chunk.readings.height
        if chunk.clock.final:
            return


def read_all(site, batch_size):
    with site.opened(batch_size=batch_size) as source:
        site.rig.send()
        return list(chunks(source))


def joined(given):
    return pl.concat(chunk.readings for chunk in given)


def assert_keeps_order(given):
    """No reading comes at or behind an earlier watermark, or behind or apart from its sensor's others."""
    watermark, latest = MIN_TIME, {}
    for chunk in given:
        assert chunk.readings.schema == frames.SCHEMAS[Kind.READING]
        assert (chunk.readings["time"] > watermark).all()
        assert chunk.clock.watermark >= watermark
        watermark = chunk.clock.watermark
        for sensor, times in chunk.readings.group_by("sensor").agg("time").rows():
            assert times == sorted(times)
            assert times[0] > latest.get(sensor, MIN_TIME)
            latest[sensor] = times[-1]
    # A watermark that never moved would be true, and hold everything up for ever.
    assert watermark >= max(latest.values())


def assert_gives(site, given, reference):
    assert_keeps_order(given)
    expected = site.rig.expected() if site.rig.expected else joined(reference())
    assert expected.height >= TICKS
    assert_frame_equal(canonical(joined(given)), canonical(expected), check_exact=True)


@pytest.mark.parametrize("batch_size", [1, 30, 100_000])
def test_any_batch_size_gives_the_same_readings_and_a_true_watermark(source_site, batch_size):
    site = source_site()
    assert_gives(site, read_all(site, batch_size), lambda: read_all(site, 50))


def test_a_restored_source_gives_exactly_what_came_after_its_snapshot(source_site):
    site, kept = source_site(), []
    with site.opened(batch_size=1) as source:
        state = stored(source.snapshot())
        site.rig.send()
    # Each run takes a snapshot after its first readings, and reads on before it is lost.
    for batch_size in (1, 1, 8):
        with site.opened(state, batch_size=batch_size) as source:
            coming = chunks(source, sum(chunk.readings.height for chunk in kept))
            for chunk in coming:
                kept.append(chunk)
                if chunk.readings.height:
                    break
            earlier, state = state, stored(source.snapshot())
            source.committed(earlier.memory)
            assert next(coming, None) is not None, "the rig must give several batches"
    with site.opened(state) as source:
        kept += chunks(source, joined(kept).height)
        state = stored(source.snapshot())
    assert_gives(site, kept, lambda: read_all(site, 50))
    with site.opened(state) as source:
        assert all(source.read().readings.is_empty() for _ in range(3 if site.settings.pushed else 1))


@pytest.mark.parametrize(
    "source_site",
    [
        param
        for param in enrolled("source")
        if issubclass(pkgutil.resolve_name(node_types()[param.values[0][0]].implementation), SlicedSource)
    ],
    indirect=True,
)
def test_slices_can_be_planned_ahead_and_fetched_by_others_in_any_order(source_site):
    site = source_site()
    with site.opened(batch_size=1) as planner, site.opened(index=1) as reader:
        plans = [planner.plan()]
        while not plans[-1][1].final:
            plans.append(planner.plan())
        given = [Chunk(reader.fetch(plan), clock) for plan, clock in reversed(plans)]
    assert_gives(site, given[::-1], lambda: read_all(site, 50))


@functools.cache
def everything():
    """A few records of each kind, many of them at the same time as others."""
    rows = offered().filter(pl.col("time") < START + 10 * EVERY).with_row_index("row")
    row, moment = pl.col("row"), pl.col("time")

    def batch(kind, frame, **columns):
        frame = frame.with_columns(**columns).sort("time", maintain_order=True)
        return records(kind, f"{kind}s", **frame.drop(*frames.IDENTITY).to_dict())

    incidents = rows.filter(moment.is_in([START + EVERY, START + 4 * EVERY])).with_columns(
        id=row.cast(str), start=moment, kind=pl.lit("spike"), cause=pl.lit("sensor"), peak_score=2.5
    )
    opens = incidents.with_columns(state=pl.lit("open"), text=pl.lit('rose, "fast"'))
    closes = opens.filter(row % 3 > 0).with_columns(
        time=moment + 4 * EVERY, end=moment + EVERY, state=pl.lit("closed"), text=pl.lit("rose and fell")
    )
    firsts = rows.filter(moment < START + 3 * EVERY, field="temperature")
    return [
        Batch(Kind.READING, "readings", rows.drop("row")),
        batch(Kind.VERDICT, rows.filter(row % 3 == 0), score=row / 30, outlier=row > 30),
        batch(Kind.CHANGE, firsts.filter(row % 2 == 0), distance=0.5),
        batch(Kind.PREDICTION, firsts, target_time=moment + EVERY, probability=0.75, warning=row % 2 == 1),
        batch(Kind.INCIDENT, pl.concat([opens, closes], how="diagonal")),
    ]


class Feeder:
    """Drives a sink as the runtime does."""

    def __init__(self, site):
        self.site = site
        taken = [batch for batch in everything() if batch.kind in site.settings.takes]
        self.batches = taken[-1:] if site.settings.one_kind else taken
        self._inputs = frozenset(batch.kind for batch in self.batches)
        self._trimmer = build(site.settings, Context(inputs=self._inputs))

    def opened(self, state=None):
        return self.site.opened(state, inputs=self._inputs)

    def write(self, sink, chosen, clock):
        for batch in self.batches:
            if (own := batch.frame.filter(chosen)).height:
                wanted = self._trimmer.trim(replace(batch, frame=own))
                if wanted.height:
                    sink.write(replace(batch, frame=wanted))
        sink.advance(clock)

    def write_ticks(self, sink, *cuts):
        for first, end in itertools.pairwise(cuts):
            last = START + (end - 1) * EVERY
            self.write(
                sink, pl.col("time").is_between(START + first * EVERY, last), Clock(last, end == TICKS)
            )
        sink.flush()
        return stored(sink.snapshot())

    def result(self):
        return sorted(repr(sorted(thing.items())) for thing in self.site.rig.stored())


_in_one_batch = {}


@pytest.fixture
def undisturbed(request, sink_site):
    """What a sink stores when it gets everything at once."""
    variant = request.node.callspec.params["sink_site"]
    if variant not in _in_one_batch:
        feeder = Feeder(sink_site())
        with feeder.opened() as sink:
            feeder.write_ticks(sink, 0, TICKS)
        _in_one_batch[variant] = feeder.result()
    return _in_one_batch[variant]


def test_any_batch_split_stores_each_record_once(sink_site, undisturbed):
    feeder = Feeder(sink_site())
    with feeder.opened() as sink:
        feeder.write_ticks(sink, 0, 0, 1, 2, 4, 5, 6, 9, TICKS)
    assert feeder.result() == undisturbed
    assert len(set(undisturbed)) == len(undisturbed) > 1
    if feeder.site.rig.one_per_record:
        assert len(undisturbed) == sum(batch.frame.height for batch in feeder.batches)


def test_any_interleaving_of_sensors_and_inputs_stores_the_same(sink_site, undisturbed):
    feeder = Feeder(sink_site())
    feeder.batches.reverse()
    with feeder.opened() as sink:
        for sensor in reversed(SENSORS):
            feeder.write(sink, pl.col("sensor") == sensor, Clock(MIN_TIME))
        feeder.write_ticks(sink, TICKS, TICKS)
    assert feeder.result() == undisturbed


def test_a_replay_after_a_restore_stores_the_same(sink_site, undisturbed):
    feeder, state = Feeder(sink_site()), None
    # Each run writes on past its snapshot, which the next one repeats in other batches.
    for first, saved, lost in [(0, 0, 3), (0, 2, 6), (2, 5, 7), (5, 7, TICKS)]:
        with feeder.opened(state) as sink:
            state = feeder.write_ticks(sink, first, saved)
            feeder.write_ticks(sink, saved, saved + 1, lost)
    with feeder.opened(state) as sink:
        feeder.write_ticks(sink, 7, TICKS)
    assert feeder.result() == undisturbed
