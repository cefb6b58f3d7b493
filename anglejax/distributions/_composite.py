"""Rankings from several populations, at one normaliser for each population."""

from typing import Any

import numpy as np
from jax.nn import log_softmax
from jaxtyping import Array, Int, PRNGKeyArray
from numpyro.distributions import Distribution, MixtureSameFamily, constraints

from anglejax.distributions._ranking import AngleRanking


class RankingMixture(MixtureSameFamily):
    """NumPyro's mixture, except that known ranks stay known, so that they get the lean likelihood."""

    def component_log_probs(self, value: Any) -> Array:
        components = self.component_distribution.log_prob(value[..., None, :])
        return log_softmax(self.mixing_distribution.logits) + components


class GroupedRankings(Distribution):
    """Row i follows member `groups[i]` of a batch of distributions.

    The rows are laid out as a table with one column for each group, padded with copies of the first row.
    """

    pytree_data_fields = ("members", "groups", "places", "table")

    def __init__(self, members: AngleRanking, groups: Int[np.ndarray, " rows"]) -> None:
        order = np.argsort(groups, kind="stable")
        self.members, self.groups, self.places = members, groups, np.empty_like(groups)
        self.places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
        self.table = np.zeros((self.places.max() + 1, *members.batch_shape), int)
        self.table[self.places, groups] = np.arange(len(groups))
        super().__init__(groups.shape, members.event_shape)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return self.members.support

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        return self.members.sample(key, (*sample_shape, len(self.table)))[..., self.places, self.groups, :]

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.members.log_prob(value[..., self.table, :])[..., self.places, self.groups]
