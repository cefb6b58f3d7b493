"""Known groups whose scores are drawn towards each other."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from anglejax._data import Rankings
from anglejax._results._check import Checked, Simulation
from anglejax._results._draws import Draws, coefficients_of, named
from anglejax._results._groups import Groups, group_labels
from anglejax._results._individuals._one import row_log_probs
from anglejax._results._individuals._replicates import offered_simulation
from anglejax._results._individuals._result import Individuals
from anglejax._results._points import judges_of
from anglejax._results._result import check_rankings, intervals_line, units_lines

# Two groups are compared by this many joint draws.
_COMPARED_DRAWS = 4096


@dataclass(frozen=True, repr=False, eq=False)
class PooledGroups(Groups):
    """Known groups fitted together, from ``anglejax.fit_groups(data, labels, pool=True)``.

    Each group's scores are drawn towards the mean of the groups, the more so the fewer rows it has. All the methods of
    `Groups` work. `log_prob` also takes the label of a new group, which it predicts from the population of groups.

    Attributes:
        fits: A dict from each group's label to its `Fit`.
        population: The same fit as an `Individuals` whose judges are the groups. It has their scores in one table, the
            mean and the spread between groups, and the map.

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
        >>> data = aj.Rankings.from_orderings(rows)
        >>> groups = aj.fit_groups(data, list("uvwxyz") * 12, pool=True)
        >>> groups["u"].consensus, groups.population.scores().shape
        (['A', 'B', 'C'], (6, 3))
    """

    population: Individuals

    @cached_property
    def log_likelihood(self) -> float:
        """The log of the probability of the data, with the groups' own scores integrated out."""
        return self.population.log_likelihood

    @property
    def n_parameters(self) -> int:
        """The number of free parameters of the population of groups."""
        return self.population.n_parameters

    def log_prob(self, rankings: Rankings, labels: Any = None) -> np.ndarray:
        """Compute how probable each ranking is under the groups' fits.

        Args:
            rankings: The rankings to evaluate. Their items are matched to the fit's by name.
            labels: The group of each row. A new label stands for a new group from the same population. Without labels,
                the probability is averaged over the fitted groups by their sizes.

        Returns:
            The natural log of the probability of each row.

        Raises:
            InputError: If a label is missing, or the items differ from the fit's.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in "ABC CBA ABC CBA ACB CAB BAC BCA".split()] * 9
            >>> data = aj.Rankings.from_orderings(rows)
            >>> groups = aj.fit_groups(data, list("uvwxyz") * 12, pool=True)
            >>> groups.log_prob(data[:2], ["u", "a new group"]).shape
            (2,)
        """
        if labels is None:
            return super().log_prob(rankings)
        judges = group_labels(labels, check_rankings(rankings, "rankings")).to_numpy()
        return self.population.log_prob(rankings._replace(judges=judges))

    def _etas(self, labels: list, count: int, seed: int) -> np.ndarray:
        return self.population._posterior.draws(count, seed, self.population._units_of(labels)).etas

    def _draws(self, count: int, seed: int, for_predictions: bool = False) -> Draws:
        return Draws(self._etas(list(self.fits), count, seed), self._log_weight_draws(count, seed))

    def _draws_of(self, first: Any, second: Any) -> list[dict[str, np.ndarray]]:
        # The groups share the error of the population's mean, which cancels in their difference.
        etas = self._etas(list(dict.fromkeys([first, second])), _COMPARED_DRAWS, 0)
        return [{name: own.values for name, own in named(etas[:, at], self.items, {}).items()} for at in (0, -1)]

    def _judge_log_probs(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        each = zip(self.fits.values(), coefficients_of(draws).swapaxes(0, 1), strict=True)
        return judges_of(self.data).rows @ np.vstack([row_log_probs(part.data, etas) for part, etas in each])

    def _simulation(self, n: int, seed: int) -> Simulation:
        etas, owners = self._draws(n, seed).coefficients, self._owners
        checked = Checked("individuals", uncertainty=None)
        return offered_simulation(
            self.data, lambda number, rows, _: etas[number, owners[rows]], etas.mean((0, 1)), checked, seed
        )

    def _headlines(self) -> list[str]:
        state = "" if self.converged else " (NOT CONVERGED)"
        return [
            f"Pooled groups: {len(self.fits)} populations, {len(self.items):,} items{state}",
            *self.population._model_lines("groups"),
            intervals_line("model"),
            *units_lines(self.data, "model"),
        ]
