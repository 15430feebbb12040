"""Slow and obvious references, which share no code with the kernels."""

import numpy as np


def windows(x, window, hop=1):
    """Yield each sample, the window that scores it, and the index at which its score is due."""
    lag = window + hop - 1
    for index in range(len(x) - lag):
        start = (index // hop + 1) * hop
        yield x[index], x[start : start + window], index + lag


def subspace_scores(x, window, rank=1, hop=1):
    """Each sample's energy in the leading subspace of its window; NaN while there is none."""
    scores = np.full(len(x), np.nan)
    for sample, future, due in windows(x, window, hop):
        leading = np.linalg.eigh(future.T @ future)[1][:, -rank:]
        scores[due] = np.sum((sample @ leading) ** 2)
    return scores


def eigenvalues(x, window, hop=1):
    """The eigenvalues behind each score, largest first; NaN while there is none."""
    values = np.full(x.shape, np.nan)
    for _, future, due in windows(x, window, hop):
        values[due] = np.linalg.eigvalsh(future.T @ future)[::-1]
    return values


def cusum(scores, drift):
    """The paper's recursion, S = max(S, 0) + score - drift."""
    statistic, total = np.full(len(scores), np.nan), 0.0
    for index, score in enumerate(scores):
        if not np.isnan(score):
            statistic[index] = total = max(total, 0.0) + score - drift
    return statistic


def spectral_scores(x, length, steady):
    """Scores (frames, bins) of white samples, for bins 2 up to below half the sample rate."""
    times, bins, theta = np.arange(length), np.arange(2, length // 2), 3 - np.sqrt(8)
    window = 0.5 - 0.5 * np.cos(2 * np.pi * times / length)
    fourier = np.exp(-2j * np.pi * np.outer(bins, times) / length) * window / np.linalg.norm(window)
    new = np.zeros((len(bins), x.shape[1]), complex)
    directions, scores = np.ones_like(new), []
    for start in range(0, len(x) - length + 1, length // 2):
        frame = fourier @ x[start : start + length]
        new = np.sqrt(1 + theta**2) * frame - theta * (-1.0) ** bins[:, None] * new
        power = np.abs(new).mean(axis=0) ** 2 * 4 / np.pi
        scores.append([])
        for z, direction in zip(
            new / np.sqrt(np.maximum(power / steady, 1)), directions, strict=True
        ):
            along = np.vdot(direction / np.linalg.norm(direction), z)
            scores[-1].append(abs(along) ** 2)
            direction *= 1 - 1 / max(x.shape[1], 8)
            direction += z * np.conj(along) * min(100 / abs(along) ** 2, 1)
    return np.array(scores)


def capped_cusum(scores, drift, cap):
    """The statistic after each score, where no step is above the cap."""
    value, values = 0.0, []
    for score in scores:
        value = max(value + min(score - drift, cap), 0.0)
        values.append(value)
    return np.array(values)
