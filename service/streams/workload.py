"""Which batches are so little work that the committer's own thread may take them.

That spares two hand-overs between threads. But every stream's reply waits for that thread, so
whatever could be slow must go to the pool: above all the fit at the end of a warm-up.
"""

import detector_core

# Samples times channels squared: about a fifth of a millisecond.
_LIGHT_WORK = 50_000
# The same for the whole window, which one sample may cause to be summed again or described.
_LIGHT_WINDOW_WORK = 20_000_000


def longest_light_batch(detector: "detector_core.Detector") -> int:
    """The most samples that the detector, as it now stands, is sure to take quickly."""
    width = len(detector.channel_names or ())
    work = max(width, 1) * max(width, 16)
    design = None if detector.state == "learning" else detector.design
    if design is not None and (design.window or 0) * work > _LIGHT_WINDOW_WORK:
        return 0
    settings, before_fit = detector.settings, detector.samples_before_fit
    if settings.by_frequency and detector.state != "learning":
        return 0  # any sample may complete the longest frame
    longest = _LIGHT_WORK // (work * (settings.rank + settings.watcher_count))
    return longest if before_fit is None else min(longest, before_fit - 1)
