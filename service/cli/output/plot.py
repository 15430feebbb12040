"""The picture of a run: traces, statistic, threshold, episodes and channel shares."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter

from detector_core.numerics.arrays import Floats
from service.cli.output.envelope import Envelope
from service.cli.output.episodes import Episode
from service.cli.output.impacts import Impacts
from service.cli.output.spectra import Spectra
from service.cli.output.terminal import printable
from service.formats.batch import Times
from service.wording import figure as in_figures

if TYPE_CHECKING:
    from detector_core import Detector, EnvelopeSpectrum

_MOST_TRACES = 20
_MOST_NUMBERED = 10
_INK, _STATISTIC, _ALARM, _QUIET = "#334155", "#1d4ed8", "#dc2626", "#e2e8f0"
_ONSET, _BAND, _INACTIVE = "#d97706", "#86c5a5", "#f5ecd0"
_STYLE: Any = {
    # Names and titles are the user's text, not formulas.
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#94a3b8",
}


@dataclass(frozen=True)
class _Axis:
    """The horizontal axis: `step` units to a sample."""

    step: float
    label: str


def draw_run(
    path: Path,
    title: str,
    detector: "Detector",
    envelope: Envelope,
    spectra: Spectra | None,
    impacts: Impacts | None,
    episodes: list[Episode],
    times: Times | None,
    unit_of: Callable[[str], str | None],
) -> None:
    names = detector.channel_names or ()
    low, high = envelope.ranges()
    axis = _choose_axis(envelope.samples, detector.settings.sample_rate, times)
    places = (np.arange(len(low)) * envelope.bin_size + (envelope.bin_size - 1) / 2) * axis.step
    strongest = sorted(range(len(episodes)), key=lambda n: -episodes[n].described["snr"])
    numbered = sorted(strongest[:_MOST_NUMBERED])
    shares = _shares([episodes[number] for number in numbered], names)
    rows = np.argsort(-shares.max(axis=1, initial=0).round(1), kind="stable")[:_MOST_TRACES]
    own = detector.settings.of_channels(len(names))
    units = [
        None if row in envelope.worded else own[row].get("unit") or unit_of(names[row]) or ""
        for row in rows
    ]

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        power = spectra.power() if spectra else np.zeros(0)
        heights = [max(min(0.6 * len(rows), 7.0), 3.0), *([3.0] if power.size else []), 2.2]
        last, rates = len(heights) - 1, impacts and impacts.spectrum()
        heights += [2.6] * bool(rates)
        figure = Figure(figsize=(13, sum(heights) + 1.2), layout="constrained")
        widths = [10, max(0.36 * len(numbered), 1.3)]
        grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, width_ratios=widths)
        traces = figure.add_subplot(grid[0, 0])
        statistic = figure.add_subplot(grid[last, 0], sharex=traces)
        if impacts and rates:
            _draw_impacts(figure.add_subplot(grid[-1, 0]), rates, impacts.is_of_alarm, detector)
        if spectra and power.size:
            panel = figure.add_subplot(grid[1, 0], sharex=traces)
            unwatched = np.isnan(high[:, -2])
            watched = (
                np.interp(
                    (np.arange(len(power)) + 0.5) * spectra.step * axis.step, places, unwatched
                )
                == 0
            )
            _draw_spectra(panel, spectra, np.where(watched[:, None], power, np.nan), episodes, axis)
            panel.set_ylabel("Hz" if detector.settings.sample_rate else "Cycles a sample")
        ends = (
            low[:, rows],
            high[:, rows],
            low[:, len(names) + rows],
            high[:, 2 * len(names) + rows],
        )
        _draw_traces(
            traces, places, np.array(ends), [names[row] for row in rows], units, low[:, -3] > 0
        )
        _draw_statistic(statistic, places, high[:, -2], high[:, -1])
        for axes in (traces, statistic):
            _shade(axes, episodes, envelope, axis, detector.settings.after_alarm == "hold")
        _mark_onsets(traces, episodes, [names[row] for row in rows], axis)
        _number(traces, episodes, numbered, axis, envelope.samples)
        if numbered:
            _draw_shares(figure.add_subplot(grid[0, 1]), shares[rows], numbered)
        _draw_legend(figure.add_subplot(grid[-1, 1]))
        statistic.set(xlabel=axis.label, xlim=(0, envelope.samples * axis.step))
        count = f"{len(episodes) or 'no'} episode{'s' * (len(episodes) != 1)}"
        count = count if episodes or np.isfinite(high[:, -2]).any() else "nothing was monitored"
        some = f", showing {len(rows)} of {len(names)} channels" if len(rows) < len(names) else ""
        heading = f"{_label('standard input' if title == '-' else title, 80)}: {count}{some}"
        figure.suptitle(heading, x=0.01, ha="left", fontsize=12, fontweight="bold")
        figure.savefig(path, dpi=130)


def _choose_axis(samples: int, rate: float | None, times: Times | None) -> _Axis:
    if rate is None:
        return _Axis(1, "Sample")
    units = [("Days", 86400), ("Hours", 3600), ("Minutes", 60), ("Seconds", 1)]
    unit, size = next((each for each in units if samples / rate >= 10 * each[1]), units[-1])
    start = "" if times is None else f" from {str(times[0])[:19].replace('T', ' ')} UTC"
    return _Axis(1 / rate / size, f"{unit} recorded{start}")


def _shares(episodes: list[Episode], names: tuple[str, ...]) -> Floats:
    """A row for each channel and a column for each episode."""
    rows = {name: row for row, name in enumerate(names)}
    shares = np.zeros((len(names), len(episodes)))
    for column, episode in enumerate(episodes):
        for channel in episode.described["channels"]:
            shares[rows[channel["name"]], column] = channel["share"]
    return shares


def _label(text: str, longest: int = 28) -> str:
    text = printable(text)
    return text if len(text) <= longest else text[: longest - 1] + "…"


def _draw_traces(
    axes: Axes, places: Floats, ends: Floats, names: list[str], units: list[str | None], active: Any
) -> None:
    """`ends` has each channel's lows and highs, and those of its band.

    The scale is that of the `active` bins. A channel of words has None for a unit, and no scale.
    """
    thickness, scales = 0.45 if len(places) > 1500 else 0.7, {}
    for row, (low, high, *band) in enumerate(ends.transpose(2, 0, 1)):
        # One stroke from low to high and on to the next bin shows both slow and fast signals.
        stroke = np.column_stack([low, high]).ravel()
        seen = stroke[np.isfinite(stroke) & active.repeat(2)]
        seen = seen if len(seen) and np.ptp(seen / 2) else stroke[np.isfinite(stroke)]
        if not len(seen):
            continue
        middle = np.median(seen)
        spread = np.abs(seen - middle)
        # A large event is clipped, so that it does not flatten the noise.
        reach = min(spread.max(), 8 * np.quantile(spread, 0.8)) or spread.max() or 1.0
        bottom, top = max(seen.min(), middle - reach), min(seen.max(), middle + reach)
        middle, reach = bottom / 2 + top / 2, (top / 2 - bottom / 2) or 1.0
        drawn = [row - 0.44 * np.clip((one - middle) / reach, -1, 1) for one in (stroke, *band)]
        axes.fill_between(places, drawn[1], drawn[2], color=_BAND, linewidth=0.6)
        axes.plot(np.repeat(places, 2), drawn[0], color=_INK, linewidth=thickness)
        if units[row] is not None:
            extent = " to ".join(
                "-" * int(end < 0) + in_figures(abs(end), 3) for end in (bottom, top)
            )
            scales[row] = _label(f"{extent} {units[row]}")
    right = axes.secondary_yaxis("right")
    right.set_yticks(list(scales), list(scales.values()), fontsize=7)
    right.tick_params(length=0)
    right.spines[:].set_visible(False)
    axes.set_yticks(range(len(names)), list(map(_label, names)))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labelbottom=False)


def _draw_statistic(axes: Axes, places: Floats, statistic: Floats, threshold: Floats) -> None:
    watched = np.isfinite(statistic)
    axes.plot(places, np.maximum(statistic, 0), color=_STATISTIC, linewidth=0.9)
    axes.plot(places, np.where(watched, threshold, np.nan), "--", color=_ALARM, linewidth=1)
    if watched.any():
        usual = float(np.nanmedian(threshold[watched]))
        top = max(np.nanmax(statistic), np.nanmax(threshold[watched]))
        if top > 8 * usual > 0:
            lowest, highest = int(np.ceil(np.log10(usual / 3))), int(np.log10(top))
            axes.set_yscale("symlog", linthresh=10.0**lowest, linscale=1.3)
            powers = range(lowest, highest + 1, (highest - lowest) // 7 + 1)
            axes.set_yticks([0, *(10.0**power for power in powers)])
            axes.minorticks_off()
            axes.yaxis.set_major_formatter(EngFormatter(sep="", useMathText=False))
    axes.set_ylim(bottom=0)
    axes.set_ylabel("Statistic")


def _draw_impacts(
    axes: Axes, found: "EnvelopeSpectrum", is_of_alarm: bool, detector: "Detector"
) -> None:
    orders = detector.settings.fault_orders or {}
    named = {name: order for name, order in orders.items() if order < found.axis[-1]}
    measured, normal = 10 * np.log10(np.maximum([found.measured, found.normal], 0.1))
    axes.fill_between(found.axis, -10, normal, color=_BAND, linewidth=0, label="normal")
    axes.plot(found.axis, measured, color=_INK, linewidth=0.7, label="measured")
    peak = found.axis[np.argmax(measured - normal)]
    end = min(max([4.5 * peak, *(3.2 * each for each in named.values())]), found.axis[-1])
    for name, order in named.items():
        axes.axvline(order, color=_ONSET, linewidth=0.8, linestyle="--")
        place = {
            "xycoords": ("data", "axes fraction"),
            "xytext": (2, 0),
            "textcoords": "offset points",
        }
        axes.annotate(printable(name), (order, 1), rotation=90, va="top", color=_ONSET, **place)  # type: ignore[arg-type]
    channel, (low, high) = printable((detector.channel_names or ())[found.channel]), found.band
    moment = "the last alarm" if is_of_alarm else "the end"
    axes.set_title(
        f"Envelope spectrum of {channel}, {low:,.0f} to {high:,.0f} Hz, at {moment}", loc="left"
    )
    axes.set(xlim=(0, end), ylim=(-5, None), ylabel="dB over the noise")
    axes.set_xlabel("Times the shaft's rate" if detector.settings.speed else "Hz")
    axes.legend(frameon=False, loc="upper right")


def _draw_spectra(
    axes: Axes, spectra: Spectra, power: Floats, episodes: list[Episode], axis: _Axis
) -> None:
    decibels = 10 * np.log10(np.maximum(power, 1e-3))
    places = (np.arange(len(power)) + 0.5) * spectra.step * axis.step
    # Where a cell is the peak of several bins, noise alone lies above 0 dB.
    heard = np.append(decibels[~np.isnan(decibels)], 0.0)
    usual = max(float(np.median(heard)), 0.0)
    loudest = usual + float(np.clip(heard.max() - usual, 6, 30))
    mesh = axes.pcolormesh(
        places,
        spectra.frequencies,
        decibels.T,
        cmap="Blues",
        vmin=usual,
        vmax=loudest,
        rasterized=True,
    )
    bar = axes.inset_axes((1.02, 0, 0.012, 1))
    axes.figure.colorbar(mesh, cax=bar, label="dB over the baseline")
    bar.set_in_layout(False)
    named = [episode for episode in episodes if episode.described.get("frequency") is not None]
    onsets = [episode.alarm["onset_index"] * axis.step for episode in named]
    axes.scatter(onsets, [each.described["frequency"] for each in named], 30, _ONSET, marker=5)
    axes.tick_params(labelbottom=False)


def _shade(
    axes: Axes, episodes: list[Episode], envelope: Envelope, axis: _Axis, holds: bool
) -> None:
    across = axes.get_xaxis_transform()
    high = envelope.ranges()[1]
    for shaded, colour in ((np.isnan(high[:, -2]), _QUIET), (high[:, -3] == 0, _INACTIVE)):
        edges = np.flatnonzero(np.diff(shaded, prepend=False, append=False)).reshape(-1, 2)
        spans = [(start, stop - start) for start, stop in edges * envelope.bin_size * axis.step]
        axes.broken_barh(spans, (0, 1), transform=across, color=colour, linewidth=0, zorder=0)
    spans = []
    for episode in episodes:
        start = episode.alarm["onset_index"]
        end = envelope.samples if holds else episode.alarm["index"]
        end = episode.clear["index"] if episode.clear else end
        spans.append((start * axis.step, (end - start) * axis.step))
    axes.broken_barh(spans, (0, 1), transform=across, color=_ALARM, alpha=0.13, linewidth=0)
    alarms = [episode.alarm["index"] * axis.step for episode in episodes]
    axes.vlines(alarms, 0, 1, transform=across, color=_ALARM, linewidth=0.8, zorder=1)


def _mark_onsets(axes: Axes, episodes: list[Episode], shown: list[str], axis: _Axis) -> None:
    rows = {name: row for row, name in enumerate(shown)}
    marks = [
        (channel["onset_index"] * axis.step, rows[channel["name"]] - 0.42)
        for episode in episodes
        for channel in episode.described["channels"]
        if channel.get("onset_index") is not None and channel["name"] in rows
    ]
    axes.scatter([x for x, _ in marks], [y for _, y in marks], 16, _ONSET, marker="v", zorder=3)


def _number(
    axes: Axes, episodes: list[Episode], numbered: list[int], axis: _Axis, samples: int
) -> None:
    free = 0.0
    for number in numbered:
        # Close episodes push their numbers along rather than print them over each other.
        place = max(episodes[number].alarm["index"], free)
        free = place + samples * (0.006 + 0.008 * len(str(number + 2)))
        axes.annotate(
            str(number + 1),
            (min(place, samples) * axis.step, 1),
            xycoords=axes.get_xaxis_transform(),
            xytext=(0, 3),
            textcoords="offset points",
            ha="center",
            color=_ALARM,
            fontweight="bold",
        )


def _draw_shares(axes: Axes, shares: Floats, numbered: list[int]) -> None:
    darkest = max(float(shares.max()), 0.3)
    axes.imshow(shares, cmap="Reds", vmin=0, vmax=darkest, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        if share >= 0.02:
            colour = "white" if share > 0.5 * darkest else _INK
            axes.text(column, row, f"{100 * share:.0f}", ha="center", va="center", color=colour)
    labels = [str(number + 1) for number in numbered]
    axes.set_xticks(range(len(numbered)), labels, fontweight="bold")
    axes.xaxis.tick_top()
    axes.tick_params(length=0, labelcolor=_ALARM)
    axes.set(yticks=[], xlabel="Share of episode, %")
    axes.spines[:].set_visible(False)


def _draw_legend(axes: Axes) -> None:
    handles = [
        Line2D([], [], color=_STATISTIC, label="Statistic"),
        Line2D([], [], color=_ALARM, linestyle="--", linewidth=1, label="Threshold"),
        Line2D([], [], color=_ALARM, marker="|", markersize=11, linestyle="", label="Alarm"),
        Line2D([], [], color=_ONSET, marker="v", markersize=4, linestyle="", label="Onset"),
        Patch(color=_ALARM, alpha=0.13, linewidth=0, label="Episode"),
        Patch(color=_QUIET, label="Learning"),
        Patch(color=_INACTIVE, label="Inactive"),
        Patch(color=_BAND, label="Expected"),
    ]
    axes.legend(handles=handles, loc="upper left", frameon=False, borderaxespad=0)
    axes.axis("off")
