"""The streams of this process."""

import asyncio
import gc
import logging
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from detector_core import Settings
from service.formats import Batch
from service.formats.readings import Readings
from service.problems import ProblemError
from service.store.acting import acting
from service.store.audit import Action
from service.store.changes import Change
from service.store.database import StoreError
from service.store.store import Store
from service.streams import retuning, training
from service.streams.auditing import Step, audited
from service.streams.batch_step import offset_ahead, take_batch
from service.streams.committer import Committer
from service.streams.consequences import foresee, retune_notes
from service.streams.fitting import Fit, FitQueue, FitWantedError, Training
from service.streams.join_step import take_readings
from service.streams.limits import MemoryBudget
from service.streams.loaded import LoadedStream, Outcome
from service.streams.mailbox import Mailbox
from service.streams.names import check_stream_name
from service.streams.options import StreamOptions
from service.streams.periodic import Deadline, cancel, repeat
from service.streams.protocol import Reply
from service.streams.resources import Resources
from service.streams.reviewing import review_alarm
from service.streams.silencing import Silences
from service.streams.spectrogram import envelope_at, spectrogram_around
from service.streams.templates import as_given, combined, inherited

log = logging.getLogger(__name__)

# More threads than cores, so that a few huge batches or slow designs leave room for the rest.
_THREADS = (os.cpu_count() or 1) + 16
# Unloading and warning go a few streams at a time, to stay out of ingest's way.
_UPKEEP_GROUP = 16
# The least time between two looks, however many deadlines there are.
_DEADLINE_CHECK_SECONDS = 0.1
_SILENCE_CHECK_SECONDS = 0.5
_PAUSE_AFTER_REFUSAL_SECONDS = 5.0
_FITS_TRIED = 4


class InProcessStreams:
    """Implements Streams. `owns` says which streams are this process's to watch for silence."""

    def __init__(
        self, store: Store, config: StreamOptions, owns: Callable[[str], bool] = lambda name: True
    ) -> None:
        budget, compiled = MemoryBudget(config.max_loaded_memory), threading.Event()
        self._fits = FitQueue(budget, config)
        self._resources = Resources(
            store, config, budget, compiled, time.time_ns(), Silences(store), self._fits
        )
        # The silences at the last look; None while streams may still wait for the end of one.
        self._silence_ids: set[int] | None = None
        self._looked_at: set[int] | None = None
        self._rows_due, self._warning_due, self._silences_due = Deadline(), Deadline(), Deadline()
        self._owns = owns
        self._mailboxes: dict[str, Mailbox] = {}
        self._closing: dict[str, asyncio.Task[None]] = {}
        self._stopping = False
        self._why_broken: str | None = None

    @property
    def loaded(self) -> int:
        return len(self._mailboxes)

    @property
    def _is_cold(self) -> bool:
        """Samples are taken meanwhile, but a batch may wait seconds for a kernel that it needs."""
        return not self._resources.kernels_compiled.is_set()

    async def start(self) -> None:
        self._pool = ThreadPoolExecutor(_THREADS, thread_name_prefix="stream")
        self._committer = Committer(self._resources.store, self._note_deadlines)
        self._started_at = time.monotonic()
        with suppress(StoreError):  # the upkeep tries again
            await self.reload_silences()
        self._compiling = self._pool.submit(self._compile_kernels)
        self._upkeep = [
            repeat(self._unload_idle, 1.0),
            self._warning_due.run(self._warn_of_silence, 1.0),
            self._silences_due.run(self._follow_silences, _SILENCE_CHECK_SECONDS),
            self._rows_due.run(self._close_overdue_rows, _DEADLINE_CHECK_SECONDS),
        ]

    async def stop(self) -> None:
        await cancel([*self._upkeep, *self._closing.values()])
        self._stopping = True
        await self._unload(list(self._mailboxes))
        await asyncio.to_thread(self._committer.close)
        self._pool.shutdown(wait=False)
        self._fits.close()
        await asyncio.wrap_future(self._compiling)

    async def why_not_ready(self) -> str | None:
        return self._why_broken or await asyncio.to_thread(self._committer.why_failing)

    async def ingest(self, name: str, batch: Batch, request: str | None = None) -> Reply:
        def operation(stream: LoadedStream | None) -> Step:
            if stream is None:
                if batch.offset:
                    raise offset_ahead(batch.offset, 0)
                if not len(batch):
                    return None, Outcome({"accepted": 0, "next_offset": 0, "state": "learning"})
                stream = self._new(name, batch.settings, batch.sample_rate)
            return stream, take_batch(stream, batch, request)

        return await self._mailbox(name).submit(audited("create", operation), batch=batch)

    async def join(self, name: str, readings: Readings, request: str | None = None) -> Reply:
        def operation(stream: LoadedStream | None) -> Step:
            if stream is None and not len(readings):
                counts = dict.fromkeys(("accepted", "repeated", "late", "waiting", "rows"), 0)
                return None, Outcome({**counts, "next_offset": 0, "state": "learning"})
            stream = stream or self._new(name, readings.settings)
            return stream, take_readings(stream, readings, request)

        return await self._mailbox(name).submit(audited("create", operation), batch=readings)

    async def create(self, name: str, settings: Settings) -> tuple[bool, Reply]:
        created = False

        def operation(stream: LoadedStream | None) -> Step:
            nonlocal created
            wanted = self._with_inherited(name, settings)
            if stream is None:
                stream, created = LoadedStream.new(self._resources, name, wanted), True
                return stream, stream.save()
            if not stream.has_settings(wanted):
                raise ProblemError(
                    "stream_exists",
                    f"stream {name!r} exists with other settings; retune it, or delete it first",
                )
            return stream, stream.describe()

        reply = await self._mailbox(name).submit(audited("create", operation))
        return created, reply

    async def declare(self, name: str, settings: Settings) -> Reply:
        def operation(stream: LoadedStream | None, fit: Fit) -> Step:
            if stream is None:
                stream = LoadedStream.new(self._resources, name, settings)
                return stream, stream.save()
            if stream.has_settings(settings):
                return stream, stream.describe()
            before = stream.settings
            changed = [key for key, value in settings if value != getattr(before, key)]
            outcome = retuning.retune(stream, settings.as_changes(), fit)
            details = {"stream": name, "changed": changed, "state": stream.state}
            log.warning("retuned to match the configuration", extra=details)
            return stream, outcome

        return await self._with_fits(name, "retune", operation)

    async def retune(self, name: str, changes: dict[str, Any]) -> Reply:
        def act(stream: LoadedStream, fit: Fit) -> Outcome:
            before = stream.settings
            outcome = retuning.retune(stream, changes, fit)
            return outcome.with_notes(retune_notes(before, stream.settings))

        return await self._with_fits(name, "retune", _existing(name, act))

    async def foresee(self, name: str, changes: dict[str, Any]) -> Reply:
        return await self._on_existing(name, lambda stream: foresee(stream, changes))

    async def inherit(self, name: str) -> Reply:
        return await self._with_fits(name, "retune", _existing(name, retuning.inherit))

    async def train(self, name: str, asked: Training) -> Reply:
        def operation(stream: LoadedStream | None, fit: Fit) -> Step:
            if stream is None:
                if asked.batch is None:
                    raise stream_not_found(name)
                stream = self._new(name, asked.batch.settings, asked.batch.sample_rate)
            return stream, training.train(stream, asked, fit)

        return await self._with_fits(name, "train", operation)

    async def activate(self, name: str, number: int) -> Reply:
        return await self._change(name, "activate", lambda s: training.activate(s, number))

    async def review(self, name: str, event_id: int, changes: dict[str, Any]) -> Reply:
        user = acting.get()
        return await self._on_existing(name, lambda s: review_alarm(s, event_id, changes, user))

    async def reload_silences(self) -> None:
        self._silence_ids = self._looked_at = None
        self._silences_due.bring_forward()
        await asyncio.to_thread(self._resources.silences.refresh)

    async def rearm(self, name: str) -> Reply:
        return await self._change(name, "rearm", LoadedStream.rearm)

    async def relearn(self, name: str) -> Reply:
        return await self._change(name, "relearn", LoadedStream.relearn)

    async def describe(self, name: str) -> Reply:
        return await self._on_existing(name, LoadedStream.describe)

    async def spectrogram(self, name: str, alarm: range) -> Reply:
        return await self._on_existing(name, lambda stream: spectrogram_around(stream, alarm))

    async def envelope(self, name: str, alarm: range) -> Reply:
        return await self._on_existing(name, lambda stream: envelope_at(stream, alarm))

    async def delete(self, name: str) -> None:
        await self._change(name, "delete", LoadedStream.delete)

    async def _change(
        self, name: str, action: Action, act: Callable[[LoadedStream], Outcome]
    ) -> Reply:
        operation = audited(action, _existing(name, act))
        return await self._submit(name, operation, unloads=action == "delete")

    async def _with_fits(
        self, name: str, action: Action, operation: Callable[[LoadedStream | None, Fit], Step]
    ) -> Reply:
        """An operation that wants a fit is run again after it. Samples go on meanwhile."""
        fit, operation = Fit(), audited(action, operation)

        def attempt(stream: LoadedStream | None) -> Step:
            try:
                return operation(stream, fit)
            except FitWantedError:
                return stream, Outcome({})

        for _ in range(_FITS_TRIED):
            reply = await self._mailbox(name).submit(attempt)
            if not fit.is_wanted:
                return reply
            await self._fits.run(fit)
        raise ProblemError("overloaded", "the settings kept changing during the fit; try again")

    def _new(self, name: str, own: Settings | None, rate: float | None = None) -> LoadedStream:
        """One that samples create. The `rate` that they state counts only without settings."""
        if own is None:
            settings = combined(as_given(_settings_stating(rate)), self._inherited(name))
        else:
            settings = self._with_inherited(name, own)
        return LoadedStream.new(self._resources, name, settings)

    def _with_inherited(self, name: str, own: Settings) -> Settings:
        return combined(self._inherited(name), as_given(own))

    def _inherited(self, name: str) -> dict[str, Any]:
        return inherited(name, self._resources.config.streams)

    def _compile_kernels(self) -> None:
        try:
            from service.streams.compiling import compile_kernels_until  # which needs Numba

            compile_kernels_until(lambda: self._stopping)
            if self._stopping:
                return
            # Numba leaves many objects that every full collection would walk again.
            gc.freeze()
            self._resources.kernels_compiled.set()
        except Exception as error:
            log.exception("the kernels failed to compile")
            self._why_broken = f"the kernels failed to compile: {error}"

    async def _on_existing(
        self, name: str, act: Callable[[LoadedStream], Outcome], *, unloads: bool = False
    ) -> Reply:
        return await self._submit(name, _existing(name, act), unloads=unloads)

    async def _submit(self, name: str, operation: Callable[..., Step], *, unloads: bool) -> Reply:
        mailbox = self._mailboxes.get(name) if unloads else None
        return await (mailbox or self._mailbox(name)).submit(operation, unloads=unloads)

    def _mailbox(self, name: str) -> Mailbox:
        if self._stopping:
            raise ProblemError("unavailable", "the server is stopping")
        if (mailbox := self._mailboxes.get(name)) is None:
            require_stream_name(name)
            mailbox = Mailbox(name, self._resources, self._pool, self._committer, self._forget)
            self._mailboxes[name] = mailbox
        return mailbox

    def _forget(self, name: str) -> None:
        del self._mailboxes[name]
        self._resources.budget.release(name)

    async def _unload_idle(self) -> None:
        _, config, budget, *_ = self._resources
        shortfall = budget.take_shortfall()
        idle_since = time.monotonic() - config.idle_after
        names = []
        for name, mailbox in sorted(self._mailboxes.items(), key=lambda item: item[1].last_used):
            if shortfall <= 0 and mailbox.last_used > idle_since:
                break
            if not mailbox.unsettled:
                names.append(name)
                shortfall -= budget.share(name)
        await self._unload(names)

    async def _unload(self, names: list[str]) -> None:
        await self._visit(names, LoadedStream.prepare_to_unload, unloads=True)

    def _note_deadlines(self, change: Change) -> None:
        self._warning_due.bring_forward(change.silent_at)
        if change.journal is not None:
            self._rows_due.bring_forward(change.journal.due)

    async def _warn_of_silence(self) -> int | None:
        store, config, *_ = self._resources
        # Senders were held up while the server was down or compiling, so they get time to return.
        if self._is_cold:
            self._started_at = time.monotonic()
        if self._is_cold or time.monotonic() - self._started_at <= config.silent_after:
            return 0
        due = await asyncio.to_thread(store.overdue_streams, time.time_ns())
        overdue = list(filter(self._owns, due.names))
        await self._visit(overdue, LoadedStream.warn_if_silent)
        return 0 if overdue else due.next_at  # a visit may have failed

    async def _follow_silences(self) -> int:
        store, silences = self._resources.store, self._resources.silences
        ids = await asyncio.to_thread(silences.refresh)
        if self._is_cold:
            return 0
        if ids == self._silence_ids:
            return silences.next_change
        flagged = await asyncio.to_thread(store.flagged_names, "silenced")
        over = [name for name in filter(self._owns, flagged) if not silences.cover(name)]
        await self._visit(over, LoadedStream.end_silence)
        # Look twice, since a batch that was marked at the last moment may not be stored yet.
        self._silence_ids, self._looked_at = (
            (ids if not over and ids == self._looked_at else None),
            ids,
        )
        return 0

    async def _close_overdue_rows(self) -> int | None:
        """Each stream by itself, since one of them may be busy with a fit."""
        if self._is_cold:
            return 0
        due = await asyncio.to_thread(self._resources.store.streams_with_rows_due, time.time_ns())
        for name in filter(self._owns, due.names):
            if name not in self._closing:
                self._closing[name] = asyncio.create_task(self._close_rows(name))
        return due.next_at

    async def _close_rows(self, name: str) -> None:
        try:
            await self._on_existing(name, lambda stream: take_readings(stream, Readings.of([])))
        except ProblemError as problem:
            if problem.code != "stream_not_found":
                log.warning("rows cannot close", extra={"stream": name, "cause": problem.detail})
                await asyncio.sleep(_PAUSE_AFTER_REFUSAL_SECONDS)
        finally:
            del self._closing[name]
            self._rows_due.bring_forward()  # looks have passed this stream over meanwhile

    async def _visit(
        self, names: list[str], act: Callable[[LoadedStream], Outcome], *, unloads: bool = False
    ) -> None:
        async def visit(name: str) -> None:
            # A stream deleted meanwhile needs nothing, and a failing disk is already logged.
            with suppress(ProblemError):
                await self._on_existing(name, act, unloads=unloads)

        for start in range(0, len(names), _UPKEEP_GROUP):
            await asyncio.gather(*map(visit, names[start : start + _UPKEEP_GROUP]))


def _existing(name: str, act: Callable[..., Outcome]) -> Callable[..., Step]:
    def operation(stream: LoadedStream | None, *more: Fit) -> Step:
        if stream is None:
            raise stream_not_found(name)
        return stream, act(stream, *more)

    return operation


def require_stream_name(name: str) -> None:
    try:
        check_stream_name(name)
    except ValueError as error:
        raise ProblemError("invalid_stream_name", str(error)) from error


def stream_not_found(name: str) -> ProblemError:
    return ProblemError(
        "stream_not_found", f"there is no stream {name!r}; create it, or send it samples"
    )


def _settings_stating(rate: float | None) -> Settings:
    try:
        return Settings(sample_rate=rate)
    except ValueError:
        return Settings()
