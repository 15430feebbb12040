"""How a batch's columns meet a stream's channels."""

from collections.abc import Sequence

import detector_core
from detector_core import Settings
from detector_core.numerics.arrays import Floats
from service.formats import Batch, FormatError, match_channels
from service.formats.words import refuse_other_words, with_words
from service.problems import ProblemError


def with_named_words(batch: Batch, detector: "detector_core.Detector") -> Batch:
    """With the words of the channels that may hold some as values. Others are refused."""
    try:
        worded = detector.settings.unwatched if batch.words or batch.labels else ()
        return refuse_other_words(with_words(batch, worded, detector.channel_names))
    except FormatError as error:
        raise ProblemError.invalid_samples(error) from error


def values_in_order(batch: Batch, detector: "detector_core.Detector") -> Floats:
    try:
        return match_channels(batch, detector.channel_names)
    except FormatError as error:
        raise ProblemError.invalid_samples(error) from error


def channels_settled_by(
    batch: Batch, detector: "detector_core.Detector"
) -> int | tuple[str, ...] | None:
    """The first batch settles a stream's width, and the first with names settles those."""
    known = detector.channel_names
    if known is None:
        return batch.names or batch.values.shape[1]
    if batch.names is None or isinstance(detector.settings.channels, tuple):
        return None
    # Names such as "0" and "1" refer to the numbered channels, and do not replace them.
    return None if set(batch.names) & set(known) else batch.names


def with_settled_channels(settings: Settings, names: Sequence[str] | None) -> Settings:
    """The user's settings, with the names or the width that the stream's batches gave it."""
    if names is None or isinstance(settings.channels, tuple):
        return settings
    numbered = list(names) == [str(place) for place in range(len(names))]
    return settings.changed(channels=len(names) if numbered else names)
