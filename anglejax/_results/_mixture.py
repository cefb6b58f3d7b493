"""The result of fitting a mixture."""

from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp, softmax

from anglejax._data import Name, Rankings, listing
from anglejax._errors import InputError, warn
from anglejax._results import _markers
from anglejax._results._draws import Draws, Variable, categories, coefficients_of
from anglejax._results._fit import Fit
from anglejax._results._labels import judge_positions
from anglejax._results._membership import Membership, log_weights_at
from anglejax._results._points import Judges, judges_of
from anglejax._results._predictive import draws_to_average, log_probs
from anglejax._results._result import (
    check_rankings,
    count_judges,
    intervals_line,
    kept,
    units_lines,
)
from anglejax._results._several import Several, log_odds_of
from anglejax._runtime import check_choice, check_count, on_host, progress_bar, tail_chances
from anglejax.inference import Components, log_likelihood_of, polar, units_for

# The deviance varies over draws by about sqrt(2 p) for p parameters. The DIC averages it over as many draws as a
# prediction uses, but over no more than work through this many cells, and no fewer than the last number.
_DIC_CELLS, _FEWEST_DIC_DRAWS = 2**24, 16
# A draw's kappa is the quantile for its place among at least this many, so that even a single draw varies as it should.
_FEWEST_RANKED = 1000
# No plain seed gives this stream. Data that were simulated from the same one would be dealt by what they ranked.
_DEALING_SEED = (0, 5)

# The sparse likelihood's diagnostics that hold for all the clusters.
_SHARED_FIGURES = ("likelihood", "log_prob_error", "score_error", "kappa_error", "bic_error", "bic_is_reliable")


def _log(weights: np.ndarray) -> np.ndarray:
    """The log of weights, finite even for a cluster that has emptied."""
    return np.log(np.maximum(weights, np.finfo(float).tiny, dtype=float))


@dataclass(frozen=True, repr=False, eq=False)
class Mixture(Several):
    """Clusters of judges, largest first and numbered from 0, from `anglejax.fit_mixture`.

    Attributes:
        clusters: A `Fit` for each cluster, with its own summary, intervals and draws.
        weights: The clusters' shares of the judges.
        log_likelihood: The log of the probability of the data at the estimate, given any covariates.
        converged: Whether the search that gave this result met its stopping rule.
        trace: The quantity that the search maximised, after each of its iterations.
        variational: After "vi" or "vi-published", the fitted `anglejax.inference.sphere.MixtureVariational`. Otherwise
            None.
        diagnostics: The search's own figures, such as its number of "steps", and the "plan" of `Fit.diagnostics`.
            Under the sparse likelihood it also has that one's errors, and "bic_is_reliable".

    Examples:
        >>> import anglejax as aj
        >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
        >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
        >>> mixture = aj.fit_mixture(data, 2)
        >>> mixture.n_clusters, mixture.clusters[1].consensus
        (2, ['C', 'B', 'A'])
    """

    _PART = "cluster"

    clusters: list[Fit]
    weights: np.ndarray
    log_likelihood: float
    converged: bool
    trace: np.ndarray
    variational: Any
    _weight_draws: np.ndarray
    _data: Rankings | None
    # Where memberships are in doubt: a root of the joint covariance of each cluster's eta, any xi and its logit,
    # of shape (G, parameters + 1, k).
    _root: np.ndarray | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    _membership: Membership | None = None

    def __post_init__(self) -> None:
        linked = [own._as_part_of("mixture", partial(self._members, number)) for number, own in self._parts.items()]
        figures = {"plan": self.clusters[0].diagnostics.get("plan"), "steps": len(self.trace)}
        figures |= {name: value for name, value in self.clusters[0].diagnostics.items() if name in _SHARED_FIGURES}
        vars(self).update(clusters=linked, diagnostics=figures | self.diagnostics)

    @property
    def data(self) -> Rankings:
        """The rankings that were fitted."""
        return kept(self._data)

    @property
    def n_judges(self) -> float:
        """How many judges answered, counted as in `Fit.n_judges`."""
        return round(sum(own.n_judges for own in self.clusters)) if self._data is None else count_judges(self._data)

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.clusters)

    @property
    def method(self) -> str:
        """The method used."""
        return self.clusters[0].method

    @property
    def normalizer(self) -> str:
        """How the constant that makes probabilities sum to 1 was computed: "exact", "sinkhorn" or "sphere"."""
        return self.clusters[0].normalizer

    @property
    def uncertainty(self) -> str:
        """The kind of intervals: "robust" or "model"."""
        return self.clusters[0].uncertainty

    @property
    def theta(self) -> np.ndarray:
        """Each cluster's direction, of shape (clusters, items). Lower is better: the scores are -theta."""
        return np.array([cluster.theta for cluster in self.clusters])

    @property
    def kappa(self) -> np.ndarray:
        """Each cluster's concentration: 0 if its judges rank at random, and larger the more they agree."""
        return np.array([cluster.kappa for cluster in self.clusters])

    @property
    def eta(self) -> np.ndarray:
        """Each cluster's estimate of kappa * theta, of shape (clusters, items)."""
        return np.array([cluster.eta for cluster in self.clusters])

    @property
    def polarization(self) -> np.ndarray | None:
        """How far each item divides each cluster's judges, of shape (clusters, items). None without polarisation."""
        return None if self.clusters[0].polarization is None else self._parameters[:, len(self.items) :]

    @property
    def _parameters(self) -> np.ndarray:
        return np.array([cluster._parameters for cluster in self.clusters])

    @property
    def consensus(self) -> list[list[Name]]:
        """Each cluster's items, best first."""
        return [cluster.consensus for cluster in self.clusters]

    @property
    def n_parameters(self) -> int:
        """The number of free parameters: those of the clusters, and those that say who belongs to which."""
        n_terms = 1 if self._membership is None else len(self._membership.terms)
        return super().n_parameters + (self.n_clusters - 1) * n_terms

    @cached_property
    def dic(self) -> float:
        """The deviance information criterion. Lower is better.

        It is twice the mean of -2 log-likelihood over posterior draws, minus its value at the estimate. As in the
        paper, the draws take each judge's cluster as known, so overlapping clusters are penalised little.
        """
        data, normalizer = self.data, self.clusters[0]._normalizer.at(self._parameters)
        n_terms = self._parameters.shape[1] // data.n_items
        with on_host(), progress_bar(None):
            units = units_for(data, normalizer, n_terms)
            affordable = _DIC_CELLS // (self.n_clusters * units.cells(normalizer))
            count = max(min(draws_to_average(normalizer), affordable), _FEWEST_DIC_DRAWS)
            draws = self._draws(count, 0, for_predictions=True)
            etas = np.concatenate([self._parameters[None], draws.coefficients])
            log_weights = np.vstack([_log(self.weights), draws.log_weights])
            if self._membership is not None:  # Judges with the same ranking then differ, and cannot be merged.
                by_judge = self._judge_log_probs({name: own.values for name, own in self._named(draws).items()})
                return float(2 * self.log_likelihood - 4 * judges_of(data).weights @ by_judge.mean(1))
            components = Components(etas[:, :, None], log_weights[..., None])
            values = log_likelihood_of(units, normalizer, components, _FEWEST_DIC_DRAWS)
        return float(-2 * self.log_likelihood + 4 * (values[0] - values[1:].mean()))

    @property
    def _n_units(self) -> float:
        return self.n_judges if self._data is None else super()._n_units

    @property
    def _parts(self) -> dict[int, Fit]:
        return dict(enumerate(self.clusters))

    def _sizes(self, level: float) -> pd.DataFrame:
        lower, upper = np.quantile(self._weight_draws, tail_chances(level), axis=0)
        return pd.DataFrame({"weight": self.weights, "weight_lower": lower, "weight_upper": upper})

    def _log_weight_draws(self, count: int, seed: int) -> np.ndarray:
        shapes = self.weights * self._n_units + self.clusters[0]._settings.prior.d0
        return _log(np.random.default_rng(seed).dirichlet(shapes, count))

    def _draws(self, count: int, seed: int, for_predictions: bool = False) -> Draws:
        draws = self._cluster_draws(count, seed, for_predictions)
        if self._membership is None:
            return draws
        if self._membership.root is None and not for_predictions:
            raise InputError("The covariates of this mixture have no valid intervals, so it has no draws.")
        # The logits share the noise of a joint root. Otherwise they take the first seed that no cluster uses.
        logits = self._membership.logit_draws(count, seed + self.n_clusters * (self._root is None or for_predictions))
        judges = judges_of(self.data)
        row_weights = np.bincount(judges.first_rows, judges.weights, len(self.data))
        return Draws(draws.coefficients, self._membership.log_shares(logits, row_weights), logits)

    def _log_weights_of(self, rows: np.ndarray, draws: Draws) -> np.ndarray:
        if self._membership is None or draws.logits is None:
            return super()._log_weights_of(rows, draws)
        return log_weights_at(self._membership.fitted[rows], draws.logits)

    def _cluster_draws(self, count: int, seed: int, for_predictions: bool) -> Draws:
        """For predictions the memberships count as known. Otherwise overlapping clusters offset each other's errors."""
        if for_predictions:
            each = [cluster._centred_draws(count, seed + number) for number, cluster in self._parts.items()]
            return Draws(np.stack(each, axis=1), self._log_weight_draws(count, seed))
        if self._root is None:
            return super()._draws(count, seed)
        noise = np.random.default_rng(seed).standard_normal((max(count, _FEWEST_RANKED), self._root.shape[-1]))
        errors = np.tensordot(noise, self._root, (1, 2))
        eta, xi = np.split(self._parameters + errors[..., :-1], [len(self.items)], axis=-1)
        # Noise lengthens a Gaussian draw. Each length gives way to the same quantile of its cluster's kappa.
        thetas, lengths = polar(eta)
        chances = (lengths.argsort(0).argsort(0).T + 0.5) / len(noise)
        with on_host():
            kappas = [own._interval_posterior.kappa_quantiles(chances[number]) for number, own in self._parts.items()]
        coefficients = np.concatenate([thetas * np.transpose(kappas)[..., None], xi], axis=-1)
        return Draws(coefficients[:count], log_softmax(_log(self.weights) + errors[:count, :, -1], axis=1))

    def _named(self, draws: Draws) -> dict[str, Variable]:
        clusters: dict[str, list] = {"cluster": list(self._parts)}
        variables = {"weights": Variable(np.exp(draws.log_weights), clusters), **super()._named(draws)}
        if self._membership is not None and draws.logits is not None:
            variables["membership"] = Variable(draws.logits, clusters | {"term": self._membership.terms})
        return variables

    def _judge_log_probs(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        own = Draws(coefficients_of(draws), _log(draws["weights"]), draws.get("membership"))
        judges = judges_of(self.data)
        log_weights = self._log_weights_of(judges.first_rows, own).T
        # A judge's rows share a cluster, so they are joined first.
        terms = (
            judges.rows @ log_probs(self.data, cluster._normalizer, own.coefficients[:, number]) + log_weights[number]
            for number, cluster in self._parts.items()
        )
        return reduce(np.logaddexp, terms)

    @cached_property
    def _dealt_weights(self) -> np.ndarray:
        """Each row's weight in each cluster, after one draw of every judge's cluster from their memberships.

        Under the model, the judges so dealt to a cluster are a sample from it. Those for whom it is the likeliest are
        not, since they agree with it too well.
        """
        data, chances, generator = self.data, self.membership(), np.random.default_rng(_DEALING_SEED)
        if data.judges is None and data.weight_kind == "count":
            counts = np.maximum(data.weights.round(), 1).astype(int)
            return generator.multinomial(counts, chances) * data.weights[:, None] / counts[:, None]
        judges = judges_of(data).of_rows
        clusters = categories(chances, generator.random(judges.max() + 1)[judges])
        return data.weights[:, None] * (clusters[:, None] == np.arange(self.n_clusters))

    def _members(self, number: int) -> Rankings:
        if not (weights := self._dealt_weights[:, number]).any():
            raise InputError(f"Cluster {number} has emptied, so it has no rankings. Ask for fewer clusters.")
        return self.data[weights > 0]._replace(weights=weights[weights > 0])

    def distinctive_items(self, n: int = 5) -> pd.DataFrame:
        """Find the items that set each cluster apart from the others.

        Args:
            n: How many items to list for each cluster.

        Returns:
            A table indexed by cluster and item, largest difference first. `expected_rank` is the item's mean rank in
            the cluster and `elsewhere` that in the others. `places_higher` is their difference, and is positive if the
            cluster likes the item more.

        Raises:
            InputError: If `n` is not a positive whole number.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
            >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
            >>> mixture = aj.fit_mixture(data, 2)
            >>> list(mixture.distinctive_items(2))
            ['expected_rank', 'elsewhere', 'places_higher']
        """
        ranks, tables = np.array([cluster._expected_ranks for cluster in self.clusters]), {}
        for number, (own, elsewhere) in enumerate(
            zip(ranks, _markers.expected_ranks_elsewhere(ranks, self.weights), strict=True)
        ):
            columns = {"expected_rank": own, "elsewhere": elsewhere, "places_higher": elsewhere - own}
            table = pd.DataFrame(columns, pd.Index(self.items, name="item"))
            tables[number] = table.iloc[np.argsort(-np.abs(elsewhere - own), kind="stable")[: check_count("n", n)]]
        return pd.concat(tables, names=["cluster"])

    def markers(self, n: int = 10, level: float = 0.9) -> pd.DataFrame:
        """Find the items that each cluster surely ranks higher than the others do, such as a cell type's marker genes.

        The clusters were found from the same rankings, so they differ even where the judges form no true clusters. The
        intervals describe the size of a difference between given clusters, and are no test that those exist.

        Args:
            n: How many items to list for each cluster.
            level: The probability that each interval holds the true value.

        Returns:
            A table indexed by cluster and item, in order of `lower`. `expected_rank` is the item's mean rank in the
            cluster and `elsewhere` that in the others. `places_higher` is their difference, which `lower` and `upper`
            bound.

        Raises:
            InputError: If there is only one cluster, or an argument is out of range.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
            >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
            >>> aj.fit_mixture(data, 2).markers(1).index.tolist()
            [(0, 'A'), (1, 'C')]
        """
        return _markers.markers(self, n, level)

    def to_obs(
        self, adata: Any, rankings: Rankings | None = None, *, key: str = "cluster", judge_covariates: Any = None
    ) -> None:
        """Write each cell's cluster into an AnnData, or each judge's into a DataFrame.

        `obs` gains the column `key`, with the most probable cluster, and ``key + "_probability"``. An AnnData's `obsm`
        gains ``key + "_membership"``, with all of `membership`. Columns of those names are replaced.

        Args:
            adata: The AnnData or the DataFrame. Its rows are matched with the rankings' by their labels, or by position
                if the rankings have none. A row without a ranking gets missing values.
            rankings: Those of new cells. The default is those that were fitted.
            key: The name of the column.
            judge_covariates: As in `membership`.

        Raises:
            InputError: If the rows cannot be matched, or the items differ from the mixture's.

        Examples:
            >>> import pandas as pd
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
            >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
            >>> table = pd.DataFrame({"town": list("eeewww")})
            >>> aj.fit_mixture(data, 2).to_obs(table)
            >>> table["cluster"].tolist()
            ['0', '0', '0', '1', '1', '1']
        """
        rankings = self.data if rankings is None else rankings
        given = None if rankings is self._data and judge_covariates is None else rankings
        _markers.write_obs(adata, rankings, self.membership(given, judge_covariates=judge_covariates), key)

    def _by_judge(self, rankings: Rankings, log_weights: np.ndarray) -> tuple[np.ndarray, Judges]:
        """Each judge's log joint probability with each cluster, given the `log_weights` of the rows."""
        judges = judges_of(rankings, check_rankings(rankings, "rankings").weights)
        by_row = np.broadcast_to(log_weights, (len(rankings), self.n_clusters))
        values = self._fitted_log_probs if rankings is self._data else self._log_probs(rankings)
        return judges.rows @ values + by_row[judges.first_rows], judges

    @cached_property
    def _fitted_log_probs(self) -> np.ndarray:
        return self._log_probs(self.data)

    def _explained(self) -> Membership:
        if self._membership is None:
            raise InputError("This needs a mixture that was fitted with judge_covariates, and this one was not.")
        return self._membership

    def _prior_log_weights(self, rankings: Rankings | None, judge_covariates: Any) -> np.ndarray:
        """The log-weights before anything is ranked: a row for each judge, or one row if covariates are unknown."""
        if judge_covariates is None:
            return _log(self.weights)[None]
        rankings = None if rankings is None else check_rankings(rankings, "rankings")
        return log_weights_at(self._explained().coded(judge_covariates, rankings), self._explained().logits)

    def _log_joint(self, rankings: Rankings | None, judge_covariates: Any) -> np.ndarray:
        """For each row. The rows of one judge share a cluster, so they share their evidence."""
        log_weights = self._prior_log_weights(rankings, judge_covariates)
        if rankings is None and judge_covariates is not None:
            return log_weights
        if rankings is None and self._membership is not None:
            log_weights = log_weights_at(self._membership.fitted, self._membership.logits)
        joint, judges = self._by_judge(self.data if rankings is None else rankings, log_weights)
        return joint[judges.of_rows]

    def _total_log_prob(self, rankings: Rankings, judge_covariates: Any = None) -> float:
        joint, judges = self._by_judge(rankings, self._prior_log_weights(rankings, judge_covariates))
        return float(judges.weights @ logsumexp(joint, axis=1))

    def membership_coefficients(self, level: float = 0.9, reference: int = 0) -> pd.DataFrame:
        """Tabulate how the judges' covariates explain their clusters, as in a multinomial logistic regression.

        Args:
            level: The probability that each interval holds the true value.
            reference: The number of the cluster that the others are compared with.

        Returns:
            A row for each other cluster and each term, with `estimate`, `lower`, `upper` and `std_error`. An estimate
            is what one unit of the term adds to the log-odds of that cluster against `reference`. The intercept is the
            log-odds where every term is 0.

        Raises:
            InputError: If the mixture was fitted without `judge_covariates`, or an argument is out of range.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")] * 2
            >>> counts = [400, 100, 100, 60, 20, 20, 100, 30, 30, 200, 50, 50]
            >>> data = aj.Rankings.from_orderings(rows, weights=counts)
            >>> mixture = aj.fit_mixture(data, 2, judge_covariates={"town": ["east"] * 6 + ["west"] * 6})
            >>> bool(mixture.membership_coefficients().loc[(1, "town[west]"), "lower"] > 0)
            True
        """
        if check_count("reference", reference, 0) >= self.n_clusters:
            raise InputError(f"There is no cluster {reference}. The clusters are {listing(self._parts)}.")
        return self._explained().table(level, reference)

    def membership(self, rankings: Rankings | None = None, *, judge_covariates: Any = None) -> np.ndarray:
        """Compute each row's probability of belonging to each cluster.

        Rows with the same label in `judges` belong to one cluster together.

        Args:
            rankings: The rankings, whose items are matched by name. The default is those that were fitted.
            judge_covariates: For a mixture fitted with covariates, those of each row of `rankings`. Given alone, they
                describe new judges who have ranked nothing yet. New rankings without them are taken to come from judges
                whose covariates are unknown, and the clusters' overall `weights` apply.

        Returns:
            An array of shape (rows, clusters). Each row sums to 1.

        Raises:
            InputError: If the items or the covariates differ from the mixture's.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
            >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
            >>> mixture = aj.fit_mixture(data, 2)
            >>> mixture.membership()[[0, 3]].round(1)  # The rankings ABC and CBA.
            array([[1., 0.],
                   [0., 1.]])
        """
        return softmax(self._log_joint(rankings, judge_covariates), axis=1)

    def log_odds(self, rankings: Rankings | None = None, *, judge_covariates: Any = None) -> np.ndarray:
        """Compute `membership` as log-odds, which still tell rows apart where probabilities round to 0 or 1.

        Args:
            rankings: The rankings, whose items are matched by name. The default is those that were fitted.
            judge_covariates: As in `membership`.

        Returns:
            log(p / (1 - p)), of shape (rows, clusters).

        Raises:
            InputError: If the items or the covariates differ from the mixture's.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
            >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
            >>> mixture = aj.fit_mixture(data, 2)
            >>> (mixture.log_odds()[0] > 0).tolist()
            [True, False]
        """
        return log_odds_of(self._log_joint(rankings, judge_covariates))

    def predict(self, rankings: Rankings | None = None, *, judge_covariates: Any = None) -> np.ndarray:
        """Give each row its most probable cluster.

        Args:
            rankings: The rankings, whose items are matched by name. The default is those that were fitted.
            judge_covariates: As in `membership`.

        Returns:
            The number of a cluster, from 0, for each row.

        Raises:
            InputError: If the items or the covariates differ from the mixture's.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
            >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
            >>> mixture = aj.fit_mixture(data, 2)
            >>> mixture.predict().tolist()
            [0, 0, 0, 1, 1, 1]
        """
        return self._log_joint(rankings, judge_covariates).argmax(1)

    def log_prob(
        self, rankings: Rankings, *, judge_covariates: Any = None, given: Rankings | None = None
    ) -> np.ndarray:
        """Compute how probable each ranking is under the mixture, for example to compare models on held-out judges.

        Each row is taken on its own. Rows with one label in `judges` share a cluster, so the sum of their values is not
        their joint log-probability. `select_mixture` with ``criterion="heldout"`` uses the joint one.

        Args:
            rankings: The rankings to evaluate. Their items are matched to the fit's by name.
            judge_covariates: For a mixture fitted with covariates, those of each row. They set its clusters' weights.
            given: Earlier rows, matched to those of `rankings` by their labels in `judges`. Each row's clusters are
                then weighted by what its judge's earlier rows show. A judge with no earlier row keeps the weights.

        Returns:
            The natural log of the probability of each row, averaged over the clusters by their weights.

        Raises:
            InputError: If the items or the covariates differ from the mixture's, or `given` is used without `judges`.

        Examples:
            >>> import numpy as np
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
            >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
            >>> mixture = aj.fit_mixture(data, 2)
            >>> np.exp(mixture.log_prob(data[:2])).round(1)
            array([0.4, 0.1])
        """
        log_weights = self._prior_log_weights(rankings, judge_covariates)
        if given is not None:
            log_weights = log_softmax(log_weights + self._earlier_evidence(rankings, given), axis=1)
        return logsumexp(self._log_probs(rankings) + log_weights, axis=1)

    def _earlier_evidence(self, rankings: Rankings, given: Rankings) -> np.ndarray:
        """For each row and cluster, the log-probability of the rows that the same judge has in `given`."""
        labels, earlier = check_rankings(rankings, "rankings").judges, check_rankings(given, "given").judges
        if labels is None or earlier is None:
            lacking = "rankings" if labels is None else "given"
            raise InputError(f"given is matched to rankings by judge, but {lacking} has no labels. Pass it judges=.")
        numbers = judge_positions(labels, pd.unique(earlier))
        if (numbers < 0).all():
            warn(f"No judge of the rankings ({listing(pd.unique(labels), 3)}) has a row in given, so it has no effect.")
        evidence = self._by_judge(given, np.zeros(self.n_clusters))[0]
        return np.where(numbers[:, None] < 0, 0, evidence[numbers])

    def sample(self, n: int, seed: int = 0, *, judge_covariates: Any = None) -> Rankings:
        """Simulate the rankings of new judges, each from a cluster chosen at random by the weights.

        Args:
            n: The number of judges.
            seed: The seed of the random numbers. The same seed gives the same result.
            judge_covariates: For a mixture fitted with covariates, a row for each kind of judge to simulate.

        Returns:
            `n` complete rankings, or `n` for each row of `judge_covariates` in turn.

        Raises:
            InputError: If `n` is not a positive whole number, or the covariates differ from the mixture's.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
            >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
            >>> mixture = aj.fit_mixture(data, 2)
            >>> mixture.sample(10).ranks.shape
            (10, 3)
        """
        generator = np.random.default_rng(check_count("seed", seed, 0))
        chances = np.exp(self._prior_log_weights(None, judge_covariates)).repeat(check_count("n", n), axis=0)
        labels, ranks = categories(chances, generator.random(len(chances))), np.empty((len(chances), len(self.items)))
        for number in np.unique(labels):
            members = labels == number
            ranks[members] = self.clusters[number].sample(members.sum(), int(generator.integers(2**31))).ranks
        return Rankings._trusted(ranks, self.items, None, None)

    def plot(self, kind: str = "clusters", ax: Any = None, **options: Any) -> Any:
        """Draw the clusters' scores side by side, a heat map of their markers, or the progress of the search.

        Args:
            kind: The function of `anglejax.plots` to call: "clusters", "markers" or "convergence".
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            **options: Passed to that function.

                - `level` ("clusters"): the probability that each interval holds the true value, 0.9 by default.
                - `top` ("clusters"): how many items to draw, best first. The default is all.
                - `n` ("markers"): how many items to draw for each cluster, 5 by default.

        Returns:
            The axes.

        Raises:
            InputError: If `kind` is unknown.
            ImportError: If Matplotlib is not installed.

        Examples:
            >>> import anglejax as aj
            >>> rows = [list(order) for order in ("ABC", "ACB", "BAC", "CBA", "CAB", "BCA")]
            >>> data = aj.Rankings.from_orderings(rows, weights=[400, 100, 100, 200, 50, 50])
            >>> mixture = aj.fit_mixture(data, 2)
            >>> ax = mixture.plot()
        """
        from anglejax import plots

        return getattr(plots, check_choice("kind", kind, ("clusters", "markers", "convergence")))(
            self, ax=ax, **options
        )

    def _headlines(self) -> list[str]:
        state = "" if self.converged else ", NOT CONVERGED"
        kind = "clusters" if self.polarization is None else "polarised clusters"
        return [
            f"Mixture of {self.n_clusters} {kind} for {self.n_judges:,.10g} judges and {len(self.items):,} items "
            f"(method {self.method}, normalizer {self.normalizer}{state})",
            f"Log-likelihood {self.log_likelihood:,.1f}, BIC {self.bic:,.1f}",
            *([] if self._membership is None else [self._membership.headline()]),
            *self.clusters[0]._likelihood_lines(),
            intervals_line(self.uncertainty),
            *units_lines(self._data, self.uncertainty),
        ]
