"""Running a detector over files."""

from collections import Counter
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import detector_core
from service.cli import advice
from service.cli.compiling import compiling_ahead
from service.cli.failure import CommandError
from service.cli.offline_detector import detector_for
from service.cli.output.envelope import Envelope
from service.cli.output.episodes import Episode, print_episodes
from service.cli.output.event_lines import print_event
from service.cli.output.impacts import Impacts
from service.cli.output.progress import progress_bar
from service.cli.output.spectra import Spectra
from service.cli.output.terminal import note, say
from service.cli.plant_advice import PlantSurvey
from service.cli.recording import Recording
from service.formats.options import ReadOptions
from service.streams.stamping import explained
from service.wording import duration, supported_rate

# Keeps the bar moving and Ctrl-C prompt.
_ROWS_AT_ONCE = 2**15
Event = dict[str, Any]
_WARNINGS_OF_A_KIND = 5


def run_offline(
    paths: list[Path],
    train: list[Path],
    options: ReadOptions,
    given: dict[str, Any],
    as_json: bool,
    plot: Path | None,
) -> None:
    if plot is not None:
        _check_plot(plot)
    recording = Recording(paths, options, given)
    with compiling_ahead(learned="noise_power" not in recording.settings):
        _run(recording, detector_for(recording, train, options, given), paths, as_json, plot)


def _run(
    recording: Recording,
    detector: "detector_core.Detector",
    paths: list[Path],
    as_json: bool,
    plot: Path | None,
) -> None:
    findings = _Findings(detector.position, as_json, recording.unit_of)
    envelope = Envelope(recording.width) if plot else None
    by_frequency, tones = detector.settings.by_frequency, advice.Tones()
    survey = PlantSurvey()
    spectra = Spectra(detector) if plot and by_frequency else None
    impacts = Impacts(detector) if plot and detector.settings.watches_envelope else None
    with progress_bar("Detecting") as advance:
        for batch in recording:
            for start in range(0, len(batch), _ROWS_AT_ONCE):
                piece = batch.rows(slice(start, start + _ROWS_AT_ONCE))
                update = detector.update(piece.values, times=piece.times, explain=bool(plot))
                findings.add(event.to_dict() for event in update.events)
                if envelope:
                    envelope.add(piece.values, update)
                if spectra:
                    spectra.add(piece)
                if impacts:
                    impacts.add(piece, update.events)
                if not by_frequency:
                    tones.add(piece.values)
                survey.add(piece.values)
                advance(detector.position - findings.first_index, recording.files.fraction_read)
    findings.finish([event.to_dict() for event in detector.final_events()])
    for remark in survey.suggestions(detector.settings, detector.channel_names or ()):
        note(f"note: {remark}")
    _report(detector, findings, tones, as_json)
    if plot and envelope:
        from service.cli.output.plot import draw_run

        title = paths[0].name + (f" and {len(paths) - 1} more" if paths[1:] else "")
        times = recording.first.times
        draw_run(
            plot,
            title,
            detector,
            envelope,
            spectra,
            impacts,
            findings.episodes,
            times,
            recording.unit_of,
        )
        note(f"drew {plot}")


def _check_plot(plot: Path) -> None:
    """Fail before the run rather than after it."""
    if plot.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".webp"):
        raise CommandError(f"--plot: expected a name ending in .png, .svg or .pdf, got {plot}")
    if not plot.parent.is_dir():
        raise CommandError(f"--plot: there is no folder {plot.parent}")
    if find_spec("matplotlib") is None:
        raise CommandError("--plot needs an extra: in a clone, pip install '.[plot]'")


class _Findings:
    """Events as they come, counted from the first sample after any training data."""

    def __init__(
        self, first_index: int, as_json: bool, unit_of: Callable[[str], str | None]
    ) -> None:
        self.first_index, self._unit_of = first_index, unit_of
        self.episodes: list[Episode] = []
        self.warnings: Counter[str] = Counter()
        self.monitored = False
        self.supported_arl: float | None = None
        self._as_json = as_json

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            self._count_from_first(event)
            if self._as_json:
                print_event(event, as_json=True)
            self.monitored |= event["type"] in ("ready", "alarm")
            self.supported_arl = event.get("supported_arl", self.supported_arl)
            if event["type"] == "alarm":
                self.episodes.append(Episode(event))
            elif event["type"] == "clear" and self.episodes:
                self.episodes[-1].clear = self.episodes[-1].whole = event
            elif event["type"] == "warning" and not self._as_json:
                self.warnings[event["code"]] += 1
                if self.warnings[event["code"]] <= _WARNINGS_OF_A_KIND:
                    note(f"warning: at sample {event['index']}, {event['message']}")

    def finish(self, final_events: list[Event]) -> None:
        """An episode that is open at the end is described, though it has not cleared."""
        self.add(event for event in final_events if event["type"] == "alarm")
        for event in final_events:
            if event["type"] == "clear" and self.episodes:
                self._count_from_first(event)
                self.episodes[-1].whole = event

    def _count_from_first(self, event: Event) -> None:
        for part in (event, *event.get("channels", ())):
            for field in ("index", "onset_index", "alarm_index"):
                if part.get(field) is not None:
                    part[field] -= self.first_index
        explained(event, self._unit_of)


def _report(
    detector: "detector_core.Detector", findings: _Findings, tones: advice.Tones, as_json: bool
) -> None:
    if findings.supported_arl and not as_json:
        note(f"note: {supported_rate(findings.supported_arl, detector.settings.sample_rate)}")
    for code, count in findings.warnings.items():
        if count > _WARNINGS_OF_A_KIND:
            note(f"warning: {count - _WARNINGS_OF_A_KIND} more of kind {code}; --json lists all")
    samples, rate = detector.position - findings.first_index, detector.settings.sample_rate
    width, count = len(detector.channel_names or ()), len(findings.episodes)
    extent = f"{samples:,} sample{'s' * (samples != 1)} of {width} channel{'s' * (width != 1)}"
    extent += f" ({duration(samples / rate)} at {rate:g} Hz)" if rate else ""
    if width > max(samples, 8):
        note("warning: there are more channels than samples; if rows are channels, use --transpose")
    if detector.state == "learning" and not findings.monitored:
        warmup = detector.status()["warmup"]
        note(
            f"warning: the recording ended at {warmup['seen']} of the warm-up's {warmup['needed']} "
            f"samples; if its start is normal, try --warmup {max(warmup['seen'] // 3, 20)}, "
            "or give normal data with --train"
        )
        summary = f"Nothing was monitored in {extent}."
    else:
        summary = f"{count or 'No'} episode{'s' * (count != 1)} in {extent}."
    names = detector.channel_names or ()
    sensors = {
        names[c]: one.name for one in detector.settings.sensors_among(width) for c in one.columns
    }
    for remark in advice.notes(detector, findings.episodes, sensors, tones):
        note(f"note: {remark}")
    if as_json:
        note(summary)
        return
    if findings.episodes:
        print_episodes(
            findings.episodes, rate, sensors, holds=detector.settings.after_alarm == "hold"
        )
    say(summary)
