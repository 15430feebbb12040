"""Turns a signature into a filter for one baseline, and watches that filter's output.

The filter delays, weighs and adds the channels, and favours the frequencies at which the pattern
stands highest over the noise (Eckart 1952). On its output the direction is known, so the exact
CUSUM applies.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.optimize import brentq

from detector_core.baseline.bursts import sensor_of_channels
from detector_core.baseline.mixing import in_slabs, mixed
from detector_core.baseline.protocol import Baseline, Whitened
from detector_core.design.paper import information
from detector_core.design.run_length import drift_for, tail_exponent, threshold_for
from detector_core.inputs.signature import Signature, columns_of, shared_band, time_scale
from detector_core.numerics.arrays import Complexes, Floats, Integers, Records, unit_vector
from detector_core.settings import Settings
from detector_core.snapshot.fields import Saved
from detector_core.watchers.patterns.cusum import BEAM, follow, matches
from detector_core.watchers.patterns.noise import relative_density

LONGEST_TAPS = 32  # on either side of a channel's delay
_TAP_LAGS = np.arange(-LONGEST_TAPS, LONGEST_TAPS + 1)
_GRID = 512
_KEPT_ENERGY = 0.95  # of the filter, which its taps must hold
_WEAKEST, _STRONGEST = 0.5, 16.0  # the SNR in the beam that the CUSUM may be designed for
_LEAST_SHARE = 0.8  # of the example's coherence
_LEAST_SHARE_IN_BAND = 0.7  # the band's skirts carry some of a repeat past the beam
_LEAST_AGREEMENT = 0.5  # of what the weights lead one to expect
_ONE_SENSOR = 0.1  # the agreement to expect, below which a pattern lies on one sensor
_LAGS = 64
_TRACKING, _DURATIONS_TRACKED = 1000, 8  # independent samples, and lengths of the pattern
_SURE = 4.0  # standard errors
_ALIKE = 0.5
_SAMPLES_TO_MATCH = 32  # independent ones


@dataclass
class Beam(Saved):
    """Implements `Watcher`. `white @ projection` is what each channel adds to the others' news."""

    projection: Annotated[Floats, "d k"]
    taps: Annotated[Floats, "k taps"]
    profile: Annotated[Floats, "taps"]
    offsets: Annotated[Integers, "k"]
    owners: Annotated[Integers, "k"]
    shares: Annotated[Floats, "k"]  # of the pattern's power, against each channel's noise
    direction: Annotated[Floats, "k"]
    beam: Annotated[Records, "1", BEAM]
    past: Annotated[Floats, "k *"]
    agreement: Annotated[Floats, "*"]

    def __post_init__(self) -> None:
        self._slabs = in_slabs(self.projection)

    @classmethod
    def design(
        cls,
        signature: Signature,
        settings: Settings,
        names: tuple[str, ...],
        baseline: Baseline,
        held_out: Floats | None,
        arl: float,
    ) -> Self:
        """For one false alarm in `arl` kept samples, on noise like the white rows `held_out`."""
        mixing, stride = baseline.mixing(), baseline.stride
        sizes = np.linalg.norm(mixing, axis=1)
        owners = np.where(sizes > 0, sensor_of_channels(settings, len(names)), -1)
        projection = (mixing / np.where(sizes > 0, sizes, 1.0)[:, None]).T.copy()
        band = shared_band(signature, settings.sample_rate, settings.band)
        frequencies = np.linspace(*band, _GRID)
        spectra, offsets, direction = _spectra(signature, settings, names, baseline, frequencies)
        spectra *= sizes * (owners >= 0)
        spectra /= max(np.abs(spectra).max(), 1e-300)
        noise_rows = None if held_out is None else held_out @ projection
        noise = relative_density(noise_rows, frequencies, stride)
        turns = np.exp(2j * np.pi * np.outer(_TAP_LAGS * stride, frequencies))
        taps = (turns @ (spectra / noise)).real.T
        held = np.cumsum(np.bincount(np.abs(_TAP_LAGS), (taps**2).sum(axis=0)))
        kept = np.abs(_TAP_LAGS) <= np.searchsorted(held, _KEPT_ENERGY * held[-1])
        profile = unit_vector(np.linalg.norm(taps[:, kept], axis=0)) ** 2
        shares = unit_vector(np.linalg.norm(spectra / noise**0.5, axis=0)) ** 2
        past = np.zeros((len(names), 2 * (offsets.max() + kept.sum())))
        fitted = projection, taps[:, kept].copy(), profile, offsets, owners, shares, direction
        watcher = cls(*fitted, np.zeros(1, BEAM), past, np.zeros(max(owners.max(), 0) + 1))
        duration = signature["duration"] * time_scale(signature, settings.sample_rate) / stride
        watcher._set_limits(watcher._correlations(held_out), duration, arl)
        # Where sensors share noise, each one's pulse also shows on the others, at its own delay.
        delays = np.exp(-2j * np.pi * np.outer(frequencies, offsets * stride))
        heard = (spectra * delays) @ projection.T @ projection / delays * (owners >= 0)
        passed = (heard * (watcher.taps @ turns[kept].conj()).T.conj()).sum(axis=1)
        power = float(np.vdot(heard, heard).real)
        watcher.beam["lift"] = np.vdot(passed, passed).real / power if power else 1.0
        watcher.beam["tracking"] = baseline.tracks / max(
            _TRACKING * watcher.beam["correlation_time"][0], _DURATIONS_TRACKED * duration
        )
        share = _LEAST_SHARE_IN_BAND if settings.band else _LEAST_SHARE
        watcher._set_match(share * signature["coherence"], duration, settings.min_sensors - 1)
        return watcher

    def _correlations(self, held_out: Floats | None) -> Floats:
        """Scale the beam to unit power on noise, and return its autocorrelation there."""
        if held_out is None or len(held_out) < self.reach + 4 * _LAGS:
            width = self.taps.shape[1]
            series = np.zeros((self.reach + _LAGS, len(self.projection)))
            for c, offset in enumerate(self.offsets):
                series[offset : offset + width] += np.outer(self.taps[c], self.projection[:, c])
            error = 0.0
        else:
            self.beam["threshold"] = 1.0
            series = self._follow(held_out, np.zeros(len(held_out)), np.zeros(len(held_out), int))
            series = series[self.reach :] / math.sqrt(len(held_out) - self.reach)
            error = math.sqrt(2 / len(series))
            self.beam[:] = self.past[:] = self.agreement[:] = 0
        sums = np.array([np.vdot(series[n:], series[: len(series) - n]) for n in range(_LAGS)])
        if sums[0] <= 0:  # none of its channels works
            return np.eye(1, _LAGS).ravel()
        self.taps /= math.sqrt(sums[0] * (1 + 2 * error))
        correlations: Floats = sums / sums[0] * (np.abs(sums / sums[0]) > 2 * error)
        return correlations

    def _set_limits(self, correlations: Floats, duration: float, arl: float) -> None:
        """The CUSUM is designed for the weakest repeat that would last long enough to be found."""
        gain = 2 * float(correlations @ correlations) - 1
        snrs = np.geomspace(_WEAKEST, _STRONGEST, 9)
        evidence = [duration / gain * information(1 + snr) for snr in snrs]
        drift = drift_for(1 + float(np.interp(math.log(arl), evidence, snrs)), 1, arl)
        spectrum = np.maximum(2 * fft.rfft(correlations, _GRID).real - 1, 0.0)
        spectrum /= spectrum.mean()

        def excess(exponent: float) -> float:
            """Zero at the tail exponent of a CUSUM of correlated energies (Szegő's theorem)."""
            return float(-np.log1p(-2 * exponent * spectrum).mean() / 2 / exponent - drift)

        highest = (1 - 1e-9) / 2 / spectrum.max()
        exponent = brentq(excess, 1e-9, highest) if excess(highest) > 0 else highest
        threshold = threshold_for(drift, 1, arl) * tail_exponent(drift) / exponent
        beam = self.beam[0]
        beam["drift"], beam["threshold"], beam["correlation_time"] = drift, threshold, gain
        beam["memory"] = max(2 * duration, threshold)

    def _set_match(self, least_share: float, duration: float, dropped: int) -> None:
        used = self.owners >= 0
        shares = np.bincount(self.owners[used], self.shares[used])
        expected = np.sort(shares * (1 - shares))[::-1][dropped:].sum()
        beam = self.beam[0]
        beam["least_share"], beam["dropped"] = least_share, dropped
        if dropped or expected > _ONE_SENSOR:
            beam["least_agreement"] = max(_LEAST_AGREEMENT * expected, _ONE_SENSOR**2)
        # A brief pattern on a few sensors cannot agree by many standard errors, however strong.
        pairs = max((shares @ shares) ** 2 - (shares**4).sum(), 1e-9)
        independent = duration / beam["correlation_time"]
        possible = (1 - shares @ shares) * math.sqrt(independent / 6 / pairs)
        beam["sure"] = min(_SURE, _LEAST_AGREEMENT * possible)
        beam["patience"] = min(_SAMPLES_TO_MATCH * beam["correlation_time"], 2 * duration + 8)

    @property
    def holds(self) -> bool:
        return bool(self.beam["holds"][0])

    @property
    def reach(self) -> int:
        return int(self.past.shape[1] // 2)

    @property
    def running(self) -> list[NDArray[np.generic]]:
        return [self.beam, self.past, self.agreement]

    @property
    def _lag(self) -> int:
        """Of the beam, behind the pattern's first channel."""
        return int(self.offsets.max() + self.taps.shape[1] // 2)

    @property
    def age(self) -> int:
        """The kept samples since the repeat reached its first channel."""
        return int(self.beam["age"][0]) + self._lag

    @property
    def snr(self) -> float:
        """The repeat's power so far."""
        beam = self.beam[0]
        return float(beam["excess"] / beam["lift"] / max(beam["count"], 1.0))

    @property
    def matching(self) -> bool:
        """Whether it holds an episode whose energy still lies in the beam."""
        return self.holds and matches(self.beam, self.agreement, self.owners)

    def time_to_recognise(self, shares: Floats, length: int) -> tuple[int, int]:
        """For an event of this length so far: the kept samples until the beam begins to hear it,
        and those that it may need after that. Both are zero if it has begun on other channels."""
        loudest = int(self.offsets[np.argmax(shares)])
        for began in (0, loudest):  # a weak repeat may have passed its first channels unseen
            expected = self.shares * np.clip(began + length - self.offsets, 0, length)
            if np.sqrt(shares * expected).sum() ** 2 > _ALIKE * expected.sum():
                return max(self._lag - began - length, 0), math.ceil(self.beam["patience"][0])
        return 0, 0

    def run(self, whitened: Whitened, shown: Floats, marks: Integers) -> None:
        # The compressor bends a strong repeat, but nothing else keeps one sensor's habits out.
        linear = whitened.linear if self.beam["least_agreement"][0] else None
        self._follow(whitened.white if linear is None else linear, shown, marks)

    def _follow(self, white: Floats, shown: Floats, marks: Integers) -> Floats:
        rows = mixed(white, np.zeros_like(white), self._slabs, len(self.owners))
        filters = self.taps, self.profile, self.offsets, self.owners, self.past
        return follow(rows, (self.beam, *filters, self.agreement), shown, marks)

    def rearm(self) -> None:
        for name in ("value", "age", "holds", "count", "excess", "total_excess", "chance"):
            self.beam[name] = 0
        self.agreement[:] = 0.0


def _spectra(
    signature: Signature,
    settings: Settings,
    names: tuple[str, ...],
    baseline: Baseline,
    frequencies: Floats,
) -> tuple[Complexes, Integers, Floats]:
    """The pattern on each channel as the baseline passes it on, less a delay in whole kept samples;
    those delays; and its direction."""
    scale, stride = time_scale(signature, settings.sample_rate), baseline.stride
    weights, delays = np.zeros((2, len(names)))
    for entry, column in columns_of(signature, names).items():
        weights[column], delays[column] = signature["weights"][entry], signature["delays"][entry]
    weights = unit_vector(weights)
    delays = (delays - delays[weights != 0].min()) * scale
    delays[weights == 0] = np.median(delays[weights != 0])
    low, high = signature["band"]
    points = np.linspace(low, high, len(signature["spectrum"])) / scale
    amplitudes = 10 ** (np.interp(frequencies, points, signature["spectrum"]) / 20)
    response = baseline.response(frequencies)
    spectra = amplitudes[:, None] * weights * (response / max(np.abs(response).max(), 1e-300))
    offsets = np.rint(delays / stride).astype(np.int64)
    turns: Complexes = np.exp(2j * np.pi * np.outer(frequencies, offsets * stride - delays))
    return turns * spectra, offsets, weights
