import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import brentq
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from detector_core.methods.adaptive.bank import AdaptiveBank
from detector_core.methods.adaptive.table import (
    ACROSS,
    ALONG,
    DIRECTION,
    MEMBER_SNRS,
    ODDS,
)


def stream(dimension, *stretches, seed=0):
    """Stretches of (length, snr, axis)."""
    random, parts = np.random.default_rng(seed), []
    for length, snr, axis in stretches:
        parts.append(random.standard_normal((length, dimension)))
        parts[-1][:, axis] *= np.sqrt(1 + snr)
    return np.concatenate(parts)


def log_odds(scores, ceiling=np.inf):
    statistic, path = -np.inf, []
    for score in scores:
        statistic = min(np.logaddexp(0, statistic) + score, ceiling)
        path.append(statistic)
    return np.array(path)


def naive_member(x, snr):
    """One member on its own, in full matrices: the log of its odds after each sample."""
    size = x.shape[1]
    identity, direction = np.eye(size), np.full(size, size**-0.5)
    scatter, share, odds, path = 0 * identity, 1 / size, 0.0, []
    for sample in x:
        along = np.outer(direction, direction)
        covariance = identity + snr * (
            share * along + (1 - share) / (size - 1) * (identity - along)
        )
        densities = [multivariate_normal.pdf(sample, cov=cov) for cov in (covariance, identity)]
        odds = (odds + 1 / 8) * densities[0] / densities[1]
        path.append(np.log(odds))
        scatter = scatter + np.outer(sample, sample)
        shift = np.trace(scatter) / size / 2
        direction = (scatter - shift * identity) @ direction
        eigenvalue = max(np.linalg.norm(direction) + shift, sample @ sample)
        direction /= np.linalg.norm(direction)
        gap = max(eigenvalue - (np.trace(scatter) - eigenvalue) / (size - 1), 0)
        kept = odds / (odds + 1 / 8) * (1 - snr**2 / (40 * (size + 10) * (1 + snr)))
        scatter *= kept
        concentration = kept * gap * snr / (1 + snr)
        share = brentq(lambda q, c: size * q - 1 - c * q * (1 - q), 0, 1, args=(concentration,))
    return path


@pytest.mark.parametrize("dimension", [2, 5, 19])
def test_the_scores_add_up_to_the_members_own_statistics(dimension):
    x = stream(dimension, (40, 0, 0), (20, 2, 1))
    expected = logsumexp([naive_member(x, snr) for snr in MEMBER_SNRS], axis=0)
    assert log_odds(AdaptiveBank(dimension, 60).score(x)) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("dimension", [1, 2, 7])
@pytest.mark.parametrize("history", [(50, 0, 0), (50, 5, 0), (3, 1e150, 0)])
def test_after_any_history_a_score_is_a_ratio_of_true_densities(dimension, history):
    """Which is all that the false-alarm guarantee needs."""
    bank = AdaptiveBank(dimension)
    bank.score(stream(dimension, history))
    members, sample = bank.table.astype(float).T, stream(dimension, (1, 1, 0), seed=1)
    density = 0
    for member in members:
        along = np.outer(*[member[DIRECTION : DIRECTION + dimension]] * 2)
        covariance = member[ALONG] * along + member[ACROSS] * (np.eye(dimension) - along)
        density += member[ODDS] * multivariate_normal.pdf(sample[0], cov=covariance)
    noise = members[:, ODDS].sum() * multivariate_normal.pdf(sample[0], cov=np.eye(dimension))
    assert bank.score(sample)[0] == pytest.approx(np.log(density / noise), abs=1e-4)


@given(st.integers(1, 20), st.lists(st.integers(0, 120), max_size=6))
def test_scores_survive_any_split_and_any_reload(dimension, cuts):
    x = stream(dimension, (60, 0, 0), (5, 1e12, 0), (55, 1, 0))
    bank, parts = AdaptiveBank(dimension), []
    for part in np.split(x, sorted(cuts)):
        parts.append(bank.score(part))
        state, bank = bank.state(), AdaptiveBank(dimension)
        bank.load(state)
    assert np.array_equal(np.concatenate(parts), AdaptiveBank(dimension).score(x))


@given(
    arrays(float, st.tuples(st.just(30), st.integers(1, 6)), elements=st.floats(-1e308, 1e308)),
    st.floats(0, 1e3),
)
def test_no_finite_input_overflows(x, ceiling):
    bank = AdaptiveBank(x.shape[1], ceiling)
    assert np.isfinite(bank.score(x)).all()
    assert np.isfinite(bank.table).all()


def test_a_louder_sample_scores_higher_however_loud():
    scores = [AdaptiveBank(3).score(np.full((1, 3), 10.0**power))[0] for power in range(101)]
    assert (np.diff(scores) > 0).all()


@pytest.mark.parametrize("level", [0.0, 1e-300])
def test_silence_scores_below_zero_and_leaves_the_bank_able_to_learn(level):
    bank = AdaptiveBank(4)
    assert (bank.score(np.full((3000, 4), level)) < 0).all()
    tiny = np.abs(bank.table)
    assert not ((tiny > 0) & (tiny < np.finfo(np.float32).tiny)).any()
    assert log_odds(bank.score(stream(4, (60, 5, 2)))).max() > 20


@pytest.mark.parametrize("first", [(1, 1e200, 0), (500, 1e200, 0), (5000, 30, 0)])
def test_a_huge_event_is_soon_forgotten_and_a_weak_one_still_found(first):
    delays, fresh_delays = [], []
    for seed in range(30):
        later = stream(8, (60, 0, 0), (1000, 1, 3), seed=seed)
        bank = AdaptiveBank(8, ceiling=24)
        scores = bank.score(np.concatenate([stream(8, first, seed=100 + seed), later]))
        odds = log_odds(scores, ceiling=24)[first[0] :]
        assert odds[59] < 10
        delays.append(np.argmax(odds[60:] > 12))
        fresh_delays.append(np.argmax(log_odds(AdaptiveBank(8, 24).score(later))[60:] > 12))
    assert 0 < np.mean(delays) < 1.1 * np.mean(fresh_delays)


def test_a_wrong_width_or_state_is_refused_and_changes_nothing():
    bank = AdaptiveBank(3)
    before, spoilt = bank.table.copy(), bank.state() | {"odds": np.full(8, np.nan)}
    with pytest.raises(ValueError, match="expected 3 channels, got 4"):
        bank.score(np.zeros((1, 4)))
    for state in ({}, AdaptiveBank(4).state(), spoilt):
        with pytest.raises(ValueError, match=r"no array|of shape|finite"):
            bank.load(state)
    assert np.array_equal(bank.table, before)
