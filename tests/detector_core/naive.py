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
