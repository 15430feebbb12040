"""The caller's channels, and the lifecycle that watches them.

A removed channel stays inside the lifecycle as a missing one, so the others keep their baselines.
An added one is learned by a successor of the new width, which takes over when it is ready.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from detector_core.errors import DetectorError
from detector_core.events import Alarm, ChannelOnset, ChannelShare, Clear, Event, SensorWarning
from detector_core.inputs.channel_order import ChannelOrder, moved
from detector_core.inputs.clock import TimeFault
from detector_core.inputs.timestamps import to_datetime
from detector_core.monitoring.batches import take_batch
from detector_core.monitoring.lifecycle import Lifecycle
from detector_core.monitoring.span import Span
from detector_core.numerics.arrays import unit_vector
from detector_core.settings import MOST_CHANNELS, Part, Settings, invalidated
from detector_core.snapshot.fields import State

_TOLD = -(2**62)
_NEWCOMERS_KEEP_COMING = (
    "each new channel begins it again, so none of them is watched; if a sensor's name keeps "
    "changing, leave that part out of it"
)


@dataclass
class Roster:
    """`names` are in the caller's order. Without `order`, that is the lifecycle's too."""

    names: tuple[str, ...]
    lifecycle: Lifecycle
    order: ChannelOrder | None = None
    successor: Lifecycle | None = None

    def __post_init__(self) -> None:
        self.mute()

    def mute(self) -> None:
        """Each lifecycle warns only of the channels that are its own to watch."""
        order = self.order
        self.lifecycle.faults.muted = set(order.removed if order else ())
        if order and self.successor:
            self.successor.faults.muted = set(range(order.width)).difference(order.added)

    @classmethod
    def new(cls, settings: Settings, width: int) -> Self:
        """Of a stream that has yet to learn anything."""
        names = checked_names(settings, width)
        return cls(names, Lifecycle(settings, names).start())

    def samples_before_fit(self) -> int | None:
        """See `Lifecycle`."""
        both = (each.samples_before_fit() for each in (self.lifecycle, self.successor) if each)
        return min(filter(None, both), default=None)

    def take(self, batch: Span, faults: list[TimeFault], missing: bool) -> list[Event]:
        """The events of a batch in the caller's order."""
        if self.order is None:
            return take_batch(self.lifecycle, batch, faults, missing)
        if self.successor is None:
            return self._take_in_own_order(self.order, batch, faults, missing)
        events: list[Event] = []
        done, count = 0, len(batch.rows)
        while done < count:
            stop = done + (self.successor.room(count - done) if self.successor else count)
            within = [one._replace(row=one.row - done) for one in faults if done <= one.row < stop]
            events += self._take_beside(batch.part(done, stop), within, missing)
            done = stop
        return sorted(events, key=lambda event: (event.index, event.type != "warning"))

    def _take_in_own_order(
        self, order: ChannelOrder, span: Span, faults: list[TimeFault], missing: bool
    ) -> list[Event]:
        rows = order.own_rows(span.rows)
        own = None if span.explanation is None else np.full((2, *rows.shape), np.nan)
        inner = span._replace(rows=rows, explanation=own)
        events = take_batch(self.lifecycle, inner, faults, missing)
        if own is not None and span.explanation is not None:
            span.explanation[:] = order.outward_columns(own)
        return self.outward(events)

    def _take_beside(self, span: Span, faults: list[TimeFault], missing: bool) -> list[Event]:
        """A span in which the successor's warm-up can end only with the last sample."""
        order, successor = self.order, self.successor
        if order is None or successor is None or successor.warmup is None:
            return self.take(span, faults, missing)
        events = self._take_in_own_order(order, span, faults, missing)
        if 2 * successor.warmup.discarded >= successor.warmup.needed:
            successor.warmup.discarded, moment = _TOLD, (span.position, to_datetime(span.stamp(0)))
            events += successor.faults.about_stream(
                "warmup_stalled", *moment, _NEWCOMERS_KEEP_COMING
            )
        first = 0
        if not successor.warmup.seen:  # nothing is learned until a newcomer is heard
            heard = np.flatnonzero(~np.isnan(span.rows[:, order.added]).all(axis=1))
            first = int(heard[0]) if len(heard) else len(span.rows)
        unused = np.empty(len(span.rows))
        beside = Span(*span[:3], unused, unused, unused, None, span.active).part(first, len(unused))
        later = [each._replace(row=each.row - first) for each in faults if each.row >= first]
        learned = [
            event
            for event in take_batch(successor, beside, later, missing)
            if not isinstance(event, SensorWarning) or event.channel_names
        ]
        if successor.monitoring is None:
            return events + learned
        watching = self.lifecycle.monitoring
        if watching and watching.ledger.is_open:  # an event must not become the new normal
            successor.start(self.lifecycle.trained)
            return events + [event for event in learned if event.type != "ready"]
        self.lifecycle, self.order, self.successor = successor, None, None
        self.mute()
        return events + learned

    def outward(self, events: list[Event]) -> list[Event]:
        """The lifecycle's events, in terms of the caller's channels."""
        if (order := self.order) is None:
            return events
        return [self._described(event, order) for event in events]

    def _described(self, event: Event, order: ChannelOrder) -> Event:
        if not (isinstance(event, Alarm | Clear) and event.direction):
            return event
        direction = order.outward(event.direction, [0.0] * order.width)
        if not (order.added or order.removed):
            return replace(event, direction=direction)
        removed = {self.lifecycle.names[own] for own in order.removed}
        kept = [channel for channel in event.channels if channel.name not in removed]
        total = sum(channel.share for channel in kept) or 1.0
        channels: Any = [replace(channel, share=channel.share / total) for channel in kept]
        for name in (self.names[column] for column in order.added):
            none = ChannelShare(name, 0.0), ChannelOnset(name, 0.0, None, None)
            channels.append(none[isinstance(event, Clear)])
        if any(direction):
            direction = tuple(unit_vector(np.array(direction)).tolist())
        return replace(event, direction=direction, channels=tuple(channels))

    def relearned(self, settings: Settings) -> "Roster":
        """With the baseline forgotten."""
        if self.order and (self.order.added or self.order.removed):
            return Roster.new(settings, len(self.names))
        self.lifecycle.start()
        return self

    def retuned(self, settings: Settings, places: Sequence[int | None] | None) -> "Roster":
        """On other settings, with the channels from these `former_places`.

        This one stays usable if that fails.
        """
        old = self.lifecycle
        names = checked_names(settings, len(places or self.names))
        order = moved(self.order, len(self.names), places) if places else self.order
        if order is None:
            return Roster(names, old.retuned(settings, names))
        own = _in_own_order(settings, names, order, old)
        if not (order.added or order.removed):
            return Roster(names, old.retuned(own, own.names_of(0)), order)
        if not self._can_go_on(own, order):
            columns = order.outward(range(len(old.names)), [None] * order.width)
            return Roster(names, _learning(settings, names, old, columns))
        successor = None
        if order.added:
            kept = places or range(len(names))
            successor = _learning(settings, names, self.successor, kept, old.trained)
        lifecycle = old.retuned(own, own.names_of(0))
        if lifecycle.monitoring and (removed := sorted(set(order.removed) - old.faults.muted)):
            lifecycle.monitoring.baseline.forget(removed)
        return Roster(names, lifecycle, order, successor)

    def _can_go_on(self, own: Settings, order: ChannelOrder) -> bool:
        """Whether the baseline that has been learned can still watch the channels that stay.

        A first warm-up begins again for newcomers, until that has cost a quarter of its length.
        """
        old = self.lifecycle
        if own.noise_power is not None:
            return False
        try:
            own.check_width(len(old.names))
        except ValueError:
            return False
        if old.monitoring is None:
            warmup = old.warmup
            return bool(warmup and not order.removed and 4 * warmup.discarded >= warmup.needed)
        stays = np.delete(old.monitoring.baseline.health().modelled, order.removed).any()
        return bool(stays) and invalidated(old.settings, own) < Part.BASELINE

    def state(self) -> State:
        order = self.order
        return {
            "width": len(self.names),
            "channel_order": order and order.columns,
            "lifecycle": self.lifecycle.state(),
            "own_settings": order and self.lifecycle.settings.model_dump(exclude_none=True),
            "successor": self.successor and self.successor.state(),
        }

    @classmethod
    def from_state(cls, settings: Settings, state: State) -> Self:
        """The roster that `state` saved."""
        names = checked_names(settings, state["width"])
        lifecycle, order, successor = Lifecycle(settings, names), None, None
        if state["channel_order"]:
            order = ChannelOrder(tuple(state["channel_order"]), len(names))
            saved = state.get("own_settings")
            own = Settings(**saved) if saved else _in_own_order(settings, names, order, lifecycle)
            lifecycle = Lifecycle(own, checked_names(own, len(order.columns)))
        if state.get("successor"):
            successor = Lifecycle(settings, names).load(state["successor"])
        return cls(names, lifecycle.load(state["lifecycle"]), order, successor)


def checked_names(settings: Settings, width: int) -> tuple[str, ...]:
    """The names of a stream this wide, if the settings fit one."""
    if width > MOST_CHANNELS:
        raise DetectorError(
            "wrong_width",
            f"expected at most {MOST_CHANNELS} channels, got {width}; "
            "a batch has a row for each sample and a column for each channel",
        )
    if settings.channel_count not in (None, width):
        raise DetectorError(
            "wrong_width",
            f"the stream has {width} channels, so channels cannot become {settings.channel_count}; "
            "to add or remove some, list those that stay by their present names",
        )
    try:
        settings.check_width(width)
    except ValueError as error:
        raise DetectorError("wrong_width", f"with {width} channels, {error}") from None
    return settings.names_of(width)


def _learning(
    settings: Settings,
    names: tuple[str, ...],
    earlier: Lifecycle | None,
    places: Sequence[int | None],
    trained: int = 0,
) -> Lifecycle:
    """A new lifecycle. It goes on with an `earlier` one's warm-up, if that has all its channels."""
    new = Lifecycle(settings, names).start(trained)
    columns = [place for place in places if place is not None]
    if earlier and earlier.warmup and new.warmup:
        if len(columns) == len(names):
            new.warmup.take_over(earlier.warmup, columns)
        else:
            new.warmup.discarded = earlier.warmup.discarded + earlier.warmup.seen
    return new


def _in_own_order(
    settings: Settings, names: tuple[str, ...], order: ChannelOrder, lifecycle: Lifecycle
) -> Settings:
    """The settings for the lifecycle's channels. What they said of a removed one stays."""
    former = lifecycle.settings
    kept = {names[column] for column in order.columns if column is not None}
    # A channel that stays may have been renamed to a removed one's name.
    spare = [f"{n:.240} ({own})" if n in kept else n for own, n in enumerate(lifecycle.names)]
    removed = {lifecycle.names[own]: spare[own] for own in order.removed}
    sensors = {
        sensor: tuple(name for name in channels if name in kept)
        for sensor, channels in (settings.sensors or {}).items()
    }
    for sensor, channels in (former.sensors or {}).items():
        gone = (removed[name] for name in channels if name in removed)
        sensors[sensor] = (*sensors.get(sensor, ()), *gone)
    zeros = (0.0,) * len(spare)
    known = (*(former.known_subspace or ()), *[zeros] * len(settings.known_subspace or ()))
    gate, given = settings.active_when, zip(names, settings.of_channels(len(names)), strict=True)
    gate = gate if gate and gate["channel"] in kept else None
    per_channel = {name: own for name, own in given if own and name in kept}
    for name in per_channel.keys() & set(settings.unwatched):  # a wildcard may have given these
        per_channel[name].pop("watch", None)
        per_channel[name].pop("ignore_below", None)
    before = zip(lifecycle.names, former.of_channels(len(spare)), strict=False)
    per_channel |= {
        removed[name]: {"wraps_at": own["wraps_at"]}
        for name, own in before
        if name in removed and "wraps_at" in own
    }
    own = {
        "per_channel": per_channel or None,
        "active_when": gate,
        "settle": gate and settings.settle,
        "channels": order.inward(names, spare),
        "speed": settings.speed if settings.speed in kept else None,
        "context": tuple(name for name in settings.context or () if name in kept) or None,
        "sensors": {sensor: channels for sensor, channels in sensors.items() if channels} or None,
        "direction": settings.direction and order.inward(settings.direction, zeros),
        "known_subspace": settings.known_subspace
        and tuple(map(order.inward, settings.known_subspace, known)),
    }
    return settings.model_copy(update=own)
