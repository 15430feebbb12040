"""The detector for a recording, trained on other files if any are given."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import detector_core
from detector_core.settings import Settings
from service.cli.failure import CommandError
from service.cli.output.terminal import note
from service.cli.recording import Recording, count_active
from service.formats.batch import Batch, match_channels
from service.formats.errors import FormatError, listed
from service.formats.options import ReadOptions
from service.wording import shortened_warmup


def detector_for(
    recording: Recording, train: list[Path], options: ReadOptions, given: dict[str, Any]
) -> "detector_core.Detector":
    if train:
        return _trained_detector(Recording(train, options, given), recording)
    from detector_core.monitoring.warmup_phase import plan_warmup, warmup_within  # needs Numba

    settings, width = Settings(**recording.settings), recording.width
    is_learned = not (settings.warmup or settings.noise_power)
    whole = is_learned and recording.if_shorter_than(2 * plan_warmup(settings, width)[0])
    if whole and (
        length := warmup_within(settings, width, count_active(whole, recording.settings))
    ):
        note(f"note: {shortened_warmup(length)}")
        settings = settings.changed(warmup=length)
    return detector_core.Detector(settings)


def _trained_detector(training: Recording, recording: Recording) -> "detector_core.Detector":
    settings = recording.settings
    if "noise_power" in settings:
        raise CommandError("--train learns a baseline, which --noise-power turns off; drop one")
    rates = training.sample_rate, recording.sample_rate
    if rates[0] and rates[1] and abs(rates[0] / rates[1] - 1) > 0.02:
        raise CommandError(f"--train is at {rates[0]:g} Hz but the recording at {rates[1]:g} Hz")
    names = recording.names or tuple(map(str, range(recording.width)))
    if training.names and recording.names and set(names) - set(training.names):
        absent = [name for name in names if name not in training.names]
        raise CommandError(f"--train has no {listed(absent)}; leave those out with --exclude")
    batches: Iterable[Batch] = training if training.files.are_regular else list(training)
    settings["sample_rate"] = rates[1] or rates[0]
    rows = count_active(batches, settings)
    if rows < settings.setdefault("warmup", max(rows, 20)):
        raise CommandError(f"--train has {rows} samples; the warm-up needs {settings['warmup']}")
    detector = detector_core.Detector(Settings(**settings))
    # The leap to the recording's times is no fault of the clock, but these need them.
    is_timed = {"cycles", "settle"} & settings.keys() or detector.settings.watches_envelope
    for batch in batches:
        try:
            times = batch.times if is_timed else None
            events = detector.update(match_channels(batch, names), times=times).events
        except FormatError as error:
            raise error.at("--train") from None
        for event in events:
            if isinstance(event, detector_core.SensorWarning):
                note(f"warning: in the training data, {event.message}")
    if detector.state == "alarm":
        detector.rearm()
    return detector
