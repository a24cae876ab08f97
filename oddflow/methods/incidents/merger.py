"""The part of `incidents` that runs once: the events of all shards in, in any order, and incidents out."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import polars as pl

from oddflow.methods.incidents.events import CENSUS, CHANGES, CLOSE, FAILURES, NO_EVENTS, OPEN, SILENCE, Event
from oddflow.methods.incidents.ledger import Ledger
from oddflow.methods.incidents.storms import LULL, Storm, Weather
from oddflow.node.base import Clock, Context, Processor
from oddflow.node.state import State
from oddflow.records.compiled import Array
from oddflow.records.frames import Batch
from oddflow.records.times import DAWN, MINUTE, NEVER, SECOND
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
_ORDER = (*_MOMENT, "sid", ~pl.col("broken"), -_GRAVITY, "field", "track")


class _Queue:
    """Events in the order in which they are applied. None is missing up to the time `complete`."""

    def __init__(self, events: pl.DataFrame, fleets: Array, complete: int) -> None:
        self.events, self.fleets, self.complete = events, fleets, complete
        self._times, self._fields = events["time"].to_numpy(), events["field"]
        # One number for the events of one sensor at one moment.
        sensor = pl.struct(*_MOMENT, "sid").rle_id()
        marked = events.select(*_MOMENT, "broken", sensor=sensor).with_columns(
            first=pl.col("sensor").is_first_distinct()
        )
        self._sensors: list[int] = marked["sensor"].to_list()
        # How many sensors, from each event on, open alike at its time.
        together = pl.col("first").cum_sum(reverse=True).over(*_MOMENT, "broken")
        self.together: list[int] = marked.select(together).to_series().to_list()

    def repeats_change(self, event: Event, index: int) -> bool:
        return event.lane == CHANGES and index > 0 and self._sensors[index - 1] == self._sensors[index]

    def other_fields(self, event: Event, index: int) -> list[str]:
        end = index + 1
        while end < len(self._sensors) and self._sensors[end] == self._sensors[index]:
            end += 1
        return sorted({self._fields[other] for other in range(index + 1, end)} - {event.field})

    def openings(self, event: Event, index: int, until: int) -> pl.DataFrame:
        """This opening and the following ones like it."""
        ahead = self.events[index : np.searchsorted(self._times, until, "right")]
        return ahead.filter(action=OPEN, lane=event.lane, broken=event.broken)


class Merger(Processor[IncidentSettings]):
    def __init__(self, settings: IncidentSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._ledger = Ledger(context.timezone)
        self._weather = [Weather() for _ in range(FAILURES + 1)]
        self._held = NO_EVENTS
        self._earliest = NEVER
        # `fleet`: the sensors that each input has, by its id. `pace`: the latest known, for events without one.
        self.memory.update(fleet={}, pace=SECOND)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        if arrived := [batch.frame for batch in batches if batch.frame.height]:
            self._hold(pl.concat([self._held, *arrived], rechunk=self._held.n_chunks() > 64))
        watermark = clock.watermark if clock.watermark < NEVER else DAWN
        until = NEVER if clock.final else watermark
        if self._held.height > MAX_HELD and not clock.final:
            middle = int(np.median(self._held["time"].to_numpy()))
            self._release(middle, NEVER)
        if self._held.height and self._earliest <= until:
            self._release(until, until)
        self._ledger.close_storms(min(watermark, self._earliest - 1))
        records = self._ledger.take_records()
        if records.height:
            self.count("incidents", int((records["state"] == "open").sum()))
        return records

    def held_since(self) -> int | None:
        return self._earliest if self._held.height else None

    def snapshot(self) -> State:
        state = super().snapshot()
        state.frames["held"] = self._held
        state.memory["weather"] = [asdict(weather) for weather in self._weather]
        self._ledger.save(state)
        return state

    def restore(self, state: State) -> None:
        super().restore(State(memory={name: state.memory[name] for name in self.memory}))
        self._hold(state.frames["held"])
        self._weather = [Weather(**weather) for weather in state.memory["weather"]]
        self._ledger.load(state)

    def _hold(self, events: pl.DataFrame) -> None:
        self._held = events
        self._earliest = events.select(pl.col("time").min().fill_null(NEVER)).item()

    def _release(self, until: int, complete: int) -> None:
        """Apply the events up to `until`. All those up to `complete` are here."""
        time, action = pl.col("time"), pl.col("action")
        events = self._without_muted(self._held)
        census = events.filter(action == CENSUS).select("time", "track", "outliers")
        tracks = events.filter(action != CENSUS)
        ready = tracks.filter(time <= until).sort(_ORDER)
        stopped = self._apply(_Queue(ready, self._fleet_at(census, ready["time"].to_numpy()), complete))
        done = until if stopped == ready.height else ready["time"][stopped] - 1
        for origin, change in (
            census.filter(time <= done).group_by("track").agg(pl.sum("outliers")).sort("track").rows()
        ):
            self.memory["fleet"][str(origin)] = self.memory["fleet"].get(str(origin), 0) + change
        later = events.filter(time > pl.when(action == CENSUS).then(done).otherwise(until))
        self._hold(pl.concat([ready[stopped:], later], rechunk=True))

    @staticmethod
    def _without_muted(events: pl.DataFrame) -> pl.DataFrame:
        """Leave out silences that ended before their muting did, and so close before they open."""
        silences = events.filter(pl.col("lane") == SILENCE, pl.col("action") != CENSUS)
        if not silences.height:
            return events
        opens, closes = (silences.filter(action=action).select("track", "time") for action in (OPEN, CLOSE))
        muted = opens.join(closes, on="track").filter(pl.col("time") >= pl.col("time_right"))
        return events.join(muted, on="track", how="anti") if muted.height else events

    def _fleet_at(self, census: pl.DataFrame, times: Array) -> Array:
        """The size of the fleet at these times: the most sensors that any one input has."""
        sizes = {origin: np.full(len(times), size) for origin, size in self.memory["fleet"].items()}
        for (origin,), changes in census.sort("time").partition_by("track", as_dict=True).items():
            totals = np.append(0, changes["outliers"].to_numpy().cumsum())
            so_far = totals[np.searchsorted(changes["time"].to_numpy(), times, "right")]
            sizes[str(origin)] = sizes.get(str(origin), 0) + so_far
        return np.max([np.zeros(len(times), np.int64), *sizes.values()], axis=0)

    def _apply(self, ready: _Queue) -> int:
        """Returns how many events were applied: the next must wait for the watermark."""
        ledger = self._ledger
        for index, event in enumerate(map(Event._make, ready.events.iter_rows())):
            if ledger.storms:
                ledger.close_storms(event.time - 1)
            if event.action == CLOSE:
                ledger.close(event)
            elif not (
                ledger.absorb(event) or ready.repeats_change(event, index) or self._open(event, ready, index)
            ):
                return index
        return ready.events.height

    def _open(self, event: Event, ready: _Queue, index: int) -> bool:
        """Open an incident, alone or in a storm. False if that cannot be decided yet."""
        window, weather, storm = self._window(event), self._weather[event.storm_lane], self._storm_for(event)
        weather.advance(event.time, window, storm is not None)
        fewest, together = self.settings.storm_sensors, ready.together[index]
        if fewest and not storm and event.time >= weather.clear_until and weather.crowded(together):
            fleet = int(ready.fleets[index])
            needed = weather.threshold(fleet, fewest) - weather.count
            reach = event.time + (0 if together >= needed else min(window, LOOK_AHEAD) - 1)
            if reach > ready.complete:
                return False
            ahead = ready.openings(event, index, reach)
            if (sensors := ahead["sid"].n_unique()) >= max(needed, 2):
                openings = [Event._make(row) for row in ahead.head(1000).iter_rows()]
                storm = self._ledger.open_storm(openings, sensors, fleet, window)
            else:
                weather.clear_until = event.time + (reach - event.time) // 2 + 1
        weather.count += 1
        if storm and event.time <= storm.admits_until and (weather.crowded(0) or not storm.members):
            storm.admits_until = event.time + LULL * storm.window
        self._ledger.open(event, storm, [] if storm else ready.other_fields(event, index))
        return True

    def _window(self, event: Event) -> int:
        """The time within which sensors that fail together open their incidents."""
        if event.pace:
            self.memory["pace"] = event.pace
        # Silence shows after many intervals, which multiplies the differences between sensors.
        return min(int(self.memory["pace"]) * (3 if event.lane == SILENCE else 1), NEVER // 1000)

    def _storm_for(self, event: Event) -> Storm | None:
        for storm in self._ledger.storms:
            # Silence and frozen values are noticed late, but began with the others.
            began_with = storm.start - storm.window <= event.start <= storm.start + storm.window
            if storm.lane == event.storm_lane and (
                storm.opened <= event.time <= storm.admits_until or began_with
            ):
                return storm
        return None
