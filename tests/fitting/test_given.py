"""A mixture's predictions given each judge's earlier rows."""

import numpy as np
import pytest
import simulated

import anglejax as aj


def test_given_rows_weigh_the_clusters_by_bayes_rule():
    data = simulated.clusters()[0]
    mixture = aj.fit_mixture(data, 3)
    earlier = aj.Rankings.from_ranks(data.ranks[:3], data.items, weights=[1, 2, 1], judges=[7, 7, 8])
    later = aj.Rankings.from_ranks(data.ranks[3:6], data.items, judges=["8", "new", "7"])
    before, after = (np.exp([own.log_prob(rows) for own in mixture.clusters]).T for rows in (earlier, later))
    shares = mixture.weights * np.array([before[2], np.ones(3), before[0] * before[1] ** 2])
    expected = np.log((shares * after).sum(1) / shares.sum(1))
    np.testing.assert_allclose(mixture.log_prob(later, given=earlier), expected, rtol=1e-9)
    with pytest.raises(aj.InputError, match="given has no labels"):
        mixture.log_prob(later, given=data)
    with pytest.warns(aj.AngleWarning, match="no effect"):
        np.testing.assert_allclose(mixture.log_prob(later[1], given=earlier), mixture.log_prob(later[1]))
