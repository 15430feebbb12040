"""The detectors that operators use today: ObsPy's STA/LTA coincidence trigger, and PCA."""

import warnings

import numpy as np
from scipy.ndimage import uniform_filter1d

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # ObsPy's imports use deprecated interfaces
    from obspy import Stream, Trace
    from obspy.signal.filter import bandpass
    from obspy.signal.trigger import coincidence_trigger, recursive_sta_lta, trigger_onset

PCA_COMPONENTS = 11
PCA_RUN = 6


def band_passed(samples, band, sample_rate):
    centred = samples - samples[:100].mean(axis=0)
    if band is None:
        return centred
    return np.column_stack([bandpass(column, *band, sample_rate) for column in centred.T])


def sta_lta_alarms(filtered, sample_rate, short=2.0, long=40.0, on=3.5, coinciding=None):
    """When enough channels are on at once, and so when an operator could first be told."""
    channels_on = np.zeros(len(filtered), int)
    for column in filtered.T:
        ratio = recursive_sta_lta(column, round(short * sample_rate), round(long * sample_rate))
        for first, last in trigger_onset(ratio, on, 1.0):
            channels_on[first : last + 1] += 1
    enough = channels_on >= (coinciding or _half(filtered))
    return np.flatnonzero(enough[1:] & ~enough[:-1]) / sample_rate


def _half(filtered):
    return max(2, filtered.shape[1] // 2)


def sta_lta_seconds(filtered, sample_rate, on):
    """ObsPy's own coincidence triggers, each dated to the first channel that took part."""
    header = {"sampling_rate": sample_rate}
    traces = [
        Trace(np.ascontiguousarray(column, float), header | {"station": f"S{number}"})
        for number, column in enumerate(filtered.T)
    ]
    triggers = coincidence_trigger(
        "recstalta", on, 1.0, Stream(traces), _half(filtered), sta=2.0, lta=40.0
    )
    return np.array([trigger["time"].timestamp for trigger in triggers])


def pca_alarm_rows(training, normal, run):
    """Rows at which T² or Q begins six exceedances of its tenth-highest value on `normal`."""
    mean, scale = training.mean(axis=0), training.std(axis=0, ddof=1)
    _, sizes, directions = np.linalg.svd((training - mean) / scale, full_matrices=False)
    variances = sizes[:PCA_COMPONENTS] ** 2 / (len(training) - 1)

    def statistics(rows):
        scaled = (rows - mean) / scale
        energies = (scaled @ directions[:PCA_COMPONENTS].T) ** 2
        residual = (scaled**2).sum(axis=1) - energies.sum(axis=1)
        return np.column_stack([(energies / variances).sum(axis=1), residual])

    above = statistics(run) > np.sort(statistics(normal), axis=0)[-10]
    windows = np.lib.stride_tricks.sliding_window_view(above, PCA_RUN, axis=0)
    alarmed = windows.all(axis=2).any(axis=1)
    return np.flatnonzero(alarmed & ~np.concatenate([[False], alarmed[:-1]]))


def pca_episodes(recording):
    """T² and Q, with the components that hold 90% of the warm-up's variance."""
    samples, warmup = _filled(recording)
    scale = samples[:warmup].std(axis=0)
    scaled = (samples - samples[:warmup].mean(axis=0)) / np.where(scale > 0, scale, 1.0)
    _, sizes, directions = np.linalg.svd(scaled[:warmup], full_matrices=False)
    kept = 1 + int(np.searchsorted(np.cumsum(sizes**2), 0.9 * (sizes**2).sum()))
    energies = (scaled @ directions[:kept].T) ** 2
    residual = np.maximum((scaled**2).sum(axis=1) - energies.sum(axis=1), 1e-9)
    weights = np.maximum(sizes[:kept], 1e-12) ** -2
    return _beyond_warmup(np.column_stack([energies @ weights, residual]), warmup)


def robust_z_episodes(recording):
    """Each channel's squared distance from the warm-up's median."""
    samples, warmup = _filled(recording)
    return _beyond_warmup((samples - np.median(samples[:warmup], axis=0)) ** 2, warmup)


def _filled(recording):
    samples, warmup = recording["samples"].astype(float), recording["settings"]["warmup"]
    usual = np.ma.median(np.ma.masked_invalid(samples[:warmup]), axis=0).filled(0.0)
    return np.where(np.isnan(samples), usual, samples), warmup


def _beyond_warmup(statistics, warmup):
    """Episodes in which a mean over six rows is above twice its highest in the warm-up.

    One ends when a twentieth of the warm-up's length has passed without that.
    """
    means = uniform_filter1d(statistics, PCA_RUN, axis=0, origin=(PCA_RUN - 1) // 2)
    above = warmup + np.flatnonzero(
        (means[warmup:] > 2 * means[:warmup].max(axis=0) + 1e-9).any(axis=1)
    )
    runs = np.split(above, 1 + np.flatnonzero(np.diff(above) > warmup // 20))
    return [(run[0], run[-1] + 1) for run in runs if len(run)]
