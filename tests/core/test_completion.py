import jax
import numpy as np
import pytest
import reference
from scipy import stats

from anglejax import InputError, core

NAN = np.nan
DRAWS = 800
ROWS = {
    "last": [[NAN, 2, NAN, 1, NAN, NAN], [1.5, NAN, 1.5, NAN, 3, NAN], [2, 5, 2, 5, 2, 5], [NAN] * 6],
    "gaps": [[NAN, 5, NAN, 2, NAN, NAN], [3.5, NAN, 3.5, NAN, 6, NAN], [2, 5, 2, 5, 2, 5], [1, *[NAN] * 4, 6]],
    "unknown": [[NAN, 2, NAN, 1, 3, NAN], [2.5, NAN, 2.5, 1, 4, NAN], [5, 4, NAN, 3, 2, 1], [NAN] * 6],
}


def draws_of(row, eta, unranked):
    return np.asarray(core.complete(jax.random.key(0), np.tile(row, (DRAWS, 1)), eta, unranked))


@pytest.mark.parametrize("unranked", ROWS)
@pytest.mark.parametrize(("number", "kappa"), [(0, 3.0), (0, 25.0), (1, 6.0), (2, 15.0), (3, 3.0)])
def test_completions_follow_the_enumerated_law(unranked, number, kappa):
    row, eta = np.array(ROWS[unranked][number]), reference.random_eta(number, 6, kappa)
    allowed = reference.compatible(row, unranked)
    expected = DRAWS * np.exp(reference.log_probs(eta)[allowed] - reference.observed_log_prob(row, eta, unranked))
    counts = (draws_of(row, eta, unranked)[:, None] == reference.all_rankings(6)[allowed]).all(-1).sum(0)
    assert counts.sum() == DRAWS

    # Rankings in order of probability are pooled into up to 12 cells of like size.
    order = np.argsort(expected)
    cells = np.unique(np.ceil(12 * np.cumsum(expected[order]) / DRAWS - 1e-9), return_inverse=True)[1]
    observed, wanted = np.bincount(cells, counts[order]), np.bincount(cells, expected[order])
    assert stats.binom.cdf(observed, DRAWS, wanted.clip(max=DRAWS) / DRAWS).min() > 1e-5
    assert stats.binom.sf(observed - 1, DRAWS, wanted.clip(max=DRAWS) / DRAWS).min() > 1e-5
    ranks = reference.all_rankings(6)[allowed]
    mean = expected @ ranks / DRAWS
    error = np.sqrt(expected @ (ranks - mean) ** 2) / DRAWS
    assert (np.abs(counts @ ranks / DRAWS - mean) <= 4.5 * error + 1e-3).all()


def test_completing_hidden_draws_restores_the_model_at_100_items():
    """A draw from the model, hidden in part and completed, is again a draw from the model."""
    rng, eta = np.random.default_rng(0), reference.random_eta(0, 100, 300.0)
    truth = np.asarray(core.sample(jax.random.key(1), eta, 60), float)
    seen = np.concatenate([reference.hide(rng, truth[k::3], "unknown", kept) for k, kept in enumerate((10, 50, 95))])
    drawn = np.asarray(core.complete(jax.random.key(2), seen, eta, "unknown"), float)
    relative = stats.rankdata(np.where(np.isnan(seen), np.nan, drawn), axis=1, nan_policy="omit")
    np.testing.assert_array_equal(relative, seen)
    for k in range(3):
        change = reference.standardized(drawn[20 * k : 20 * k + 20]) - reference.standardized(truth[k::3])
        assert stats.ttest_1samp(change @ eta, 0).pvalue > 1e-3


def test_a_row_that_is_no_ranking_gives_nan():
    assert np.isnan(draws_of([1, 3, *[NAN] * 4], np.zeros(6), "last")).all()
    assert np.isnan(draws_of([1, 2, *[NAN] * 4], np.full(6, np.inf), "last")).all()


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="last axes"):
        core.complete(jax.random.key(0), np.ones(3), np.zeros(4))
    with pytest.raises(InputError, match="unranked"):
        core.complete(jax.random.key(0), np.ones(3), np.zeros(3), "first")
