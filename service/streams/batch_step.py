"""One step of a stream that takes whole rows: a batch arrives, perhaps not for the first time."""

import time

from service.formats import Batch
from service.problems import ProblemError
from service.streams import turn_taking
from service.streams.channels import values_in_order, with_named_words
from service.streams.loaded import LoadedStream, Outcome


def take_batch(stream: LoadedStream, batch: Batch, request: str | None) -> Outcome:
    first_index = stream.next_offset
    skip = 0 if batch.offset is None else first_index - batch.offset
    if skip < 0:
        return Outcome(offset_ahead(first_index - skip, first_index))
    batch = with_named_words(batch, stream.detector)
    values = values_in_order(batch, stream.detector)
    notes = list(batch.notes)  # only now are they known: words may have become a channel
    if skip >= len(values):
        reply = {"accepted": 0, "next_offset": first_index, "state": stream.state}
        return Outcome(reply | ({"notes": notes} if notes else {}))
    stream.await_turn_to_fit(len(values) - skip, values.shape[1])
    fed = stream.feed(batch, values[skip:], skip)
    if stream.turns.is_separate(batch, values):
        notes.append(turn_taking.MESSAGE)
        if stream.turns.is_due_a_warning(time.time_ns()):
            fed.events.extend(stream.ledger.warning("separate_readings", turn_taking.MESSAGE))
    return stream.reply_to(fed, {"accepted": len(values) - skip}, notes, request)


def offset_ahead(offset: int, next_offset: int) -> ProblemError:
    return ProblemError(
        "offset_ahead",
        f"expected an offset of at most {next_offset}, got {offset}; send from {next_offset}",
        {"next_offset": next_offset},
    )
