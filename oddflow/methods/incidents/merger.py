"""The part of `incidents` that runs once: the events of all shards in, in any order, and incidents out."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import polars as pl

from oddflow.methods.feedback.recent import STORED_AS, RecentIncidents
from oddflow.methods.incidents import outages
from oddflow.methods.incidents.events import (
    CHANGES,
    CLOSE,
    LANES,
    NEIGHBOURS,
    NO_EVENTS,
    OPEN,
    OUTLIERS,
    RULES,
    SENSOR_COUNT,
    SILENCE,
    UPDATE,
    Event,
    upgraded,
)
from oddflow.methods.incidents.open_incidents import OpenIncidents
from oddflow.methods.incidents.storms import CROWD, LULL, OpeningRate, Storm
from oddflow.node.base import Clock, Context, Processor
from oddflow.node.state import State, stack
from oddflow.records.compiled import Array
from oddflow.records.frames import Batch
from oddflow.records.times import MIN_TIME, MINUTE, NEVER, SECOND
from oddflow.specs.incidents import IncidentSettings

# Past this many events waiting for a watermark that does not come, the older half is let go.
MAX_HELD = 2_000_000
# The longest that a crowd of openings waits, in event time, to see whether it is a storm.
LOOK_AHEAD = 10 * MINUTE

# Of one sensor's openings at one time, the gravest founds the incident. Implausible values are ranked by their
# distance from normal relative to its size, because their scores say only how narrow each field's band is.
_NORMAL = (pl.col("lower") + pl.col("upper")) / 2
_GRAVITY = pl.when("broken").then((pl.col("value") / _NORMAL - 1).abs()).otherwise("score")
_MOMENT = ("time", "action", "lane")
_ORDER = (*_MOMENT, "sid", ~pl.col("broken"), -pl.col("severity"), -_GRAVITY, "field", "track")


def _differs(events: pl.DataFrame, *names: str) -> Array:
    """Which events differ from the one before in any of these columns."""
    differs = np.arange(events.height) == 0
    for name in names:
        values = events[name].to_numpy()
        differs[1:] |= values[1:] != values[:-1]
    return differs


class _Queue:
    """Events in the order in which they are applied. None is missing up to the time `complete_until`."""

    def __init__(self, events: pl.DataFrame, fleet_sizes: Array, complete_until: int) -> None:
        self.events, self.fleet_sizes, self.complete_until = events, fleet_sizes, complete_until
        self._times, self._fields = events["time"].to_numpy(), events["field"]
        new_moment = _differs(events, *_MOMENT)
        new_sensor = new_moment | _differs(events, "sid")
        # One number for the events of one sensor at one moment.
        self._sensors = new_sensor.cumsum()
        # How many sensors, from each event on, open alike at its time. A sensor counts where its gravest event is.
        broken, moments = events["broken"].to_numpy(), new_moment.cumsum()
        ends = np.searchsorted(moments, moments, "right")
        counts = np.zeros((2, events.height + 1), np.int64)
        counts[:, 1:] = np.cumsum([new_sensor & ~broken, new_sensor & broken], axis=1)
        side = broken.astype(np.int64)
        self.simultaneous = counts[side, ends] - counts[side, np.arange(events.height)]

    def repeats_change(self, event: Event, index: int) -> bool:
        return bool(event.lane == CHANGES and index > 0 and self._sensors[index - 1] == self._sensors[index])

    def other_fields(self, event: Event, index: int) -> list[str]:
        end = index + 1
        while end < len(self._sensors) and self._sensors[end] == self._sensors[index]:
            end += 1
        return sorted({self._fields[other] for other in range(index + 1, end)} - {event.field})

    def openings(self, event: Event, index: int, until: int) -> pl.DataFrame:
        """This opening and the following ones like it."""
        ahead = self.events[index : np.searchsorted(self._times, until, "right")]
        return ahead.filter(action=OPEN, lane=event.lane, broken=event.broken)


class _FleetSizes:
    """Sensors that join and leave the inputs. A `fleet` has the sensors of each input, by its id."""

    def __init__(self, times: Array, origins: Array, changes: Array) -> None:
        self._totals = {}
        for origin in np.unique(origins):
            own = np.flatnonzero(origins == origin)
            own = own[np.argsort(times[own], kind="stable")]
            self._totals[str(origin)] = times[own], np.append(0, changes[own].cumsum())

    def largest_at(self, fleet: dict[str, int], times: Array) -> Array:
        """The most sensors that any one input has at these times."""
        sizes = [fleet.get(origin, 0) + self._until(origin, times) for origin in {*fleet, *self._totals}]
        return np.max([np.zeros(len(times), np.int64), *sizes], axis=0)

    def count_into(self, fleet: dict[str, int], until: int) -> None:
        for origin, (times, _) in self._totals.items():
            if times[0] <= until:
                fleet[origin] = fleet.get(origin, 0) + int(self._until(origin, np.array([until]))[0])

    def _until(self, origin: str, times: Array) -> Array:
        if origin not in self._totals:
            return np.zeros(len(times), np.int64)
        own_times, totals = self._totals[origin]
        return np.asarray(totals[np.searchsorted(own_times, times, "right")])


class Merger(Processor[IncidentSettings]):
    def __init__(self, settings: IncidentSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._incidents = OpenIncidents(context.timezone, settings.escalate)
        self._rates = [OpeningRate() for _ in range(LANES)]
        self._recent = RecentIncidents()
        self._held = NO_EVENTS
        self._earliest = NEVER
        # `fleet`: the sensors that each input has, by its id. `pace`: the latest known, for events without one.
        self.memory.update(fleet={}, pace=SECOND)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        if arrived := [batch.frame for batch in batches if batch.frame.height]:
            self._hold(stack([self._held.rechunk() if self._held.n_chunks() > 64 else self._held, *arrived]))
        watermark = clock.watermark if clock.watermark < NEVER else MIN_TIME
        until = NEVER if clock.final else watermark
        if self._held.height > MAX_HELD and not clock.final:
            middle = int(np.median(self._held["time"].to_numpy()))
            self._release(middle, NEVER)
        if self._held.height and self._earliest <= until:
            self._release(until, until)
        self._incidents.close_storms(min(watermark, self._earliest - 1))
        records = self._incidents.take_records()
        if records.height:
            self.count("incidents", int((records["end"].is_null() & ~records["escalation"]).sum()))
            self.count("grave", self._incidents.grave)
            self._recent.add(records)
        self._incidents.grave = 0
        return records

    def recent_incidents(self) -> pl.DataFrame:
        return self._recent.latest()

    def take_captions(self, captions: pl.DataFrame) -> None:
        self._incidents.writer.captions |= {
            sensor: (name, unit) for sensor, name, unit in captions.iter_rows()
        }

    def held_since(self) -> int | None:
        return self._earliest if self._held.height else None

    def snapshot(self) -> State:
        state = super().snapshot()
        state.frames["held"], state.frames[STORED_AS] = self._held, self._recent.latest()
        # Stored state has the opening rates under this name.
        state.memory["weather"] = [asdict(rate) for rate in self._rates]
        self._incidents.save(state)
        return state

    def restore(self, state: State) -> None:
        super().restore(State(memory={name: state.memory[name] for name in self.memory}))
        self._hold(upgraded(state.frames["held"]))
        for lane, rate in enumerate(state.memory["weather"]):
            self._rates[lane] = OpeningRate(**rate)
        self._incidents.load(state)
        recent = state.frames.get(STORED_AS)  # Versions 1 and 2 kept no records.
        self._recent = RecentIncidents(self._incidents.open_records() if recent is None else recent)
        self._incidents.grave = 0

    def _hold(self, events: pl.DataFrame) -> None:
        self._held = events
        self._earliest = int(events["time"].to_numpy().min(initial=NEVER))

    def _release(self, until: int, complete_until: int) -> None:
        """Apply the events up to `until`. All those up to `complete_until` are here."""
        events = self._without_muted(self._held)
        times, counting = events["time"].to_numpy(), events["action"].to_numpy() == SENSOR_COUNT
        ready = self._without_idle_neighbours(events[np.flatnonzero(~counting & (times <= until))]).sort(
            _ORDER
        )
        sizes = _FleetSizes(*(events[name].to_numpy()[counting] for name in ("time", "track", "outliers")))
        fleet = self.memory["fleet"]
        stopped = self._apply(
            _Queue(ready, sizes.largest_at(fleet, ready["time"].to_numpy()), complete_until)
        )
        done = until if stopped == ready.height else ready["time"][stopped] - 1
        sizes.count_into(fleet, done)
        later = events[np.flatnonzero(times > np.where(counting, done, until))]
        self._hold(stack([later, ready[stopped:]]))

    def _without_idle_neighbours(self, events: pl.DataFrame) -> pl.DataFrame:
        """Most of what the neighbours say is about sensors that have no incident."""
        of_neighbours = events["action"] == NEIGHBOURS
        if not of_neighbours.any():
            return events
        troubled = pl.concat(
            [
                events.filter(~of_neighbours)["sid"],
                pl.Series(self._incidents.sensors(OUTLIERS), dtype=pl.UInt64),
            ]
        )
        return events.filter(~of_neighbours | events["sid"].is_in(troubled.implode()))

    @staticmethod
    def _without_muted(events: pl.DataFrame) -> pl.DataFrame:
        """Leave out silences that ended before their muting did, and so close before they open."""
        lanes, actions, tracks, times = (
            events[name].to_numpy() for name in ("lane", "action", "track", "time")
        )
        opens, closes = (np.flatnonzero((lanes == SILENCE) & (actions == action)) for action in (OPEN, CLOSE))
        both, opening, closing = np.intersect1d(tracks[opens], tracks[closes], return_indices=True)
        muted = both[times[opens[opening]] >= times[closes[closing]]]
        return events.filter(~np.isin(tracks, muted)) if len(muted) else events

    def _apply(self, ready: _Queue) -> int:
        """Returns how many events were applied: the next must wait for the watermark."""
        done, height = 0, ready.events.height
        for first, end in [*outages.runs(ready.events), (height, height)]:
            singly = outages.SHORTEST_RUN // 20 + 1
            while done < end:
                if done >= first and (count := self._apply_in_bulk(ready.events[done:end])):
                    done += count
                    continue
                until = first if done < first else min(done + singly, end)
                if (done := self._apply_singly(ready, done, until)) < until:
                    return done
                singly *= 2
        return done

    def _apply_in_bulk(self, run: pl.DataFrame) -> int:
        incidents = self._incidents
        storms = [storm for storm in incidents.storms if storm.lane == SILENCE]
        if len(storms) != 1:
            return 0
        if run["action"][0] == CLOSE:
            return incidents.silent.release(run, storms[0])
        if count := incidents.silent.admit(run, storms[0], self._rates[SILENCE], incidents.sensors(SILENCE)):
            self.memory["pace"] = run["pace"][count - 1]
        return count

    def _apply_singly(self, ready: _Queue, first: int, end: int) -> int:
        incidents, events = self._incidents, ready.events[first:end]
        if incidents.silent.openings.height and (sids := events.filter(lane=SILENCE)["sid"]).len():
            incidents.follow_singly(pl.col("sid").is_in(sids.implode()))
        for index, event in enumerate(map(Event._make, events.iter_rows()), first):
            if incidents.storms:
                incidents.close_storms(event.time - 1)
            if event.action == CLOSE:
                incidents.close(event)
            elif event.action == UPDATE:
                incidents.update(event)
            elif event.action == NEIGHBOURS:
                incidents.compare(event)
            elif not (
                incidents.absorb(event)
                or ready.repeats_change(event, index)
                or self._open(event, ready, index)
            ):
                return index
        return end

    def _open(self, event: Event, ready: _Queue, index: int) -> bool:
        """Open an incident, alone or in a storm. False if that cannot be decided yet."""
        window, rate, storm = self._window(event), self._rates[event.storm_lane], self._storm_for(event)
        rate.advance(event.time, window, storm is not None)
        fewest, simultaneous = self.settings.storm_sensors, int(ready.simultaneous[index])
        if fewest and not storm and event.time >= rate.clear_until and rate.crowded(simultaneous):
            fleet = int(ready.fleet_sizes[index])
            # Whoever wrote a rule wants to know which sensors broke it, as long as they can be listed.
            fewest = max(fewest, CROWD) if event.lane == RULES else fewest
            needed = rate.threshold(fleet, fewest) - rate.count
            reach = event.time + (0 if simultaneous >= needed else min(window, LOOK_AHEAD) - 1)
            if reach > ready.complete_until:
                return False
            ahead = ready.openings(event, index, reach)
            if (sensors := ahead["sid"].n_unique()) >= max(needed, 2):
                openings = [Event._make(row) for row in ahead.head(1000).iter_rows()]
                storm = self._incidents.open_storm(openings, sensors, fleet, window)
            else:
                rate.clear_until = event.time + (reach - event.time) // 2 + 1
        rate.count += 1
        if storm and event.time <= storm.admits_until and (rate.crowded(0) or not storm.members):
            storm.admits_until = event.time + LULL * storm.window
        self._incidents.open(event, storm, [] if storm else ready.other_fields(event, index))
        return True

    def _window(self, event: Event) -> int:
        """The time within which sensors that fail together open their incidents."""
        if event.pace:
            self.memory["pace"] = event.pace
        # Silence shows after many intervals, which multiplies the differences between sensors.
        return min(int(self.memory["pace"]) * (3 if event.lane == SILENCE else 1), NEVER // 1000)

    def _storm_for(self, event: Event) -> Storm | None:
        for storm in self._incidents.storms:
            # Silence and frozen values are noticed late, but began with the others.
            began_with = storm.start - storm.window <= event.start <= storm.start + storm.window
            if storm.lane == event.storm_lane and (
                storm.opened <= event.time <= storm.admits_until or began_with
            ):
                return storm
        return None
