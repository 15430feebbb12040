"""How a batch's columns meet a stream's channels."""

import detector_core
from detector_core.arrays import Floats
from service.formats import Batch, FormatError, match_channels
from service.problems import ProblemError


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
