"""Held-out log-likelihood on the real complete and top-k data sets, beside Plackett-Luce and Mallows-Spearman."""

import sys
import warnings

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaln

import anglejax as aj
from anglejax._results._predictive import mean_log_probs
from anglejax._runtime import on_host
from anglejax.core import normalizer_named, standardized
from benchmarks.measure import at_least, data_folder, require

# Each data set's file, and the most judges that are drawn from it. The limits keep the run to a few minutes.
FILES = {
    "APA 1980, complete": ("apa/apa_complete.csv", 6000),
    "APA 1980, all ballots": ("apa/apa_all.csv", 6000),
    "APA 1998": ("preflib/00028-00000001.soi", 6000),
    "Star Wars": ("starwars/ranks.csv", 6000),
    "Sports": ("sports/ranks.csv", 6000),
    "Dots": ("preflib/00024-00000001.soc", 6000),
    "AGH courses": ("preflib/00009-00000001.soc", 6000),
    "Debian": ("preflib/00002-00000001.soi", 6000),
    "Burlington": ("preflib/00005-00000001.toi", 6000),
    "Dublin West": ("preflib/00001-00000002.soi", 3000),
    "Meath": ("preflib/00001-00000003.soi", 1000),
    "San Francisco": ("preflib/00021-00000011.toi", 400),
    "Minneapolis": ("preflib/00018-00000001.soi", 400),
    "TCGA genes": ("breast_tcga/ranks.csv", 6000),
    "Figure skating": ("preflib/00006-00000001.toc", 6000),
    "Web search, 52 pages": ("preflib/00015-00000055.soc", 6000),
    "Web search, 240 pages": ("preflib/00015-00000001.soc", 6000),
}
# The data sets that also get four polarised clusters, and the held-out log-likelihood to reach.
CLUSTERED = {"Star Wars": -5.15, "Sports": -9.92}
N_FOLDS, N_INNER_FOLDS = 4, 3
# Plackett-Luce's ridge is chosen from these, strongest first so that each fit starts the next.
RIDGES = 10.0 ** np.arange(1.5, -3.1, -0.75)
# Two clusters are fitted only to this many judges or more.
FEWEST_FOR_CLUSTERS = 50


def _rankings(ranks):
    return aj.Rankings.from_ranks(ranks, unranked="last" if np.isnan(ranks).any() else None)


def _inner_folds(ranks):
    folds = np.arange(len(ranks)) % N_INNER_FOLDS
    return [(ranks[folds != fold], ranks[folds == fold]) for fold in range(N_INNER_FOLDS)]


def _luce_terms(strengths, order, is_ranked):
    """Each row's log-probability of its ranked places, and each place's contribution to the gradient."""
    worths = np.exp(strengths - strengths.max())[order]
    left = np.cumsum(worths[:, ::-1], axis=1)[:, ::-1]
    return (is_ranked * np.log(worths / left)).sum(1), is_ranked - worths * np.cumsum(is_ranked / left, axis=1)


def _luce_rows(ranks):
    return ranks.argsort(1), ~np.isnan(np.sort(ranks))


def _luce_path(ranks, ridges):
    """The penalised maximum likelihood estimate for each ridge."""
    distinct, counts = np.unique(np.nan_to_num(ranks), axis=0, return_counts=True)
    (order, is_ranked), strengths = _luce_rows(np.where(distinct > 0, distinct, np.nan)), np.zeros(ranks.shape[1])

    def loss(values, ridge):
        log_probs, slopes = _luce_terms(values, order, is_ranked)
        gradient = np.bincount(order.ravel(), (counts[:, None] * slopes).ravel())
        return ridge * values @ values / 2 - counts @ log_probs, ridge * values - gradient

    for ridge in ridges:
        strengths = minimize(loss, strengths, (ridge,), "L-BFGS-B", True, bounds=[(-100, 100)] * len(strengths)).x
        yield strengths


def _plackett_luce(training, test):
    scores = sum(
        np.array([_luce_terms(strengths, *_luce_rows(held))[0].sum() for strengths in _luce_path(kept, RIDGES)])
        for kept, held in _inner_folds(training)
    )
    *_, strengths = _luce_path(training, RIDGES[: scores.argmax() + 1])
    return _luce_terms(strengths, *_luce_rows(test))[0]


def _mallows_spearman(training, test):
    """The angle model with theta held to the order of the mean ranks. Cross-validation chooses kappa itself."""
    n_items = training.shape[1]
    normalizer = normalizer_named("auto", n_items)

    def direction(ranks):
        return standardized(
            _rankings(ranks).mean_ranks().reindex(_rankings(ranks).items).rank(method="first").to_numpy()
        )

    def loss(power):
        return -sum(mean_log_probs(held, normalizer, np.exp(power) * theta[None]).sum() for theta, held in splits)

    splits = [(direction(kept), _rankings(held)) for kept, held in _inner_folds(training)]
    with on_host():
        power = minimize_scalar(loss, bounds=np.log(n_items * np.array([0.01, 300])), options={"xatol": 0.03}).x
        return mean_log_probs(_rankings(test), normalizer, np.exp(power) * direction(training)[None])


def _angle(**options):
    def log_probs(training, test):
        return aj.fit(_rankings(training), refine=False, progress=False, **options).log_prob(_rankings(test))

    return log_probs


def _two_clusters(training, test):
    mixture = aj.fit_mixture(_rankings(training), 2, restarts=4, uncertainty="model", progress=False)
    return mixture.log_prob(_rankings(test))


MODELS = {
    "Plain": _angle(),
    "Polarised": _angle(polarization=True),
    "Two clusters": _two_clusters,
    "Plackett-Luce": _plackett_luce,
    "Mallows-Spearman": _mallows_spearman,
}


def _judges(data, most, rng):
    """A row for each of at most `most` judges. Plackett-Luce has no ties, so all models see them broken at random."""
    rows = rng.permutation(np.repeat(np.arange(len(data)), data.weights.astype(int)))[:most]
    ranks = data.ranks[rows] + 0.1 * rng.random((len(rows), data.n_items))
    return np.where(np.isnan(ranks), np.nan, ranks.argsort(1).argsort(1) + 1.0)


def _scores(ranks):
    """Each model's held-out log-probability of each judge."""
    folds, found = np.arange(len(ranks)) % N_FOLDS, {}
    for name, model in MODELS.items():
        if model is not _two_clusters or len(ranks) >= FEWEST_FOR_CLUSTERS:
            found[name] = np.concatenate([model(ranks[folds != own], ranks[folds == own]) for own in range(N_FOLDS)])
            require(np.isfinite(found[name]).all() and found[name].max() <= 1e-9, f"{name} gave no probabilities")
    return found


def _polarised_clusters(name, path, least):
    """The folds take every fourth row of the file."""
    data = aj.read(path)
    folds = np.arange(len(data)) % N_FOLDS
    fits = [aj.fit_mixture(data[folds != own], 4, polarization=True, progress=False) for own in range(N_FOLDS)]
    values = np.concatenate([fit.log_prob(data[folds == own]) for own, fit in enumerate(fits)])
    return at_least(f"Four polarised clusters, {name}", values.mean(), "nats", least)


def _line(name, ranks, scores):
    def cell(model):
        if model not in scores:
            return ""
        gains = scores[model] - scores["Plain"]
        text = f"{gains.mean():+.3f} ({gains.std(ddof=1) / len(gains) ** 0.5:.3f})"
        return f"**{text}**" if model == best else text

    (n_judges, n_items), best = ranks.shape, max(scores, key=lambda model: scores[model].mean())
    uniform = (gammaln(np.isnan(ranks).sum(1) + 1) - gammaln(n_items + 1)).mean()
    plain = ("**{:.3f}**" if best == "Plain" else "{:.3f}").format(scores["Plain"].mean())
    return f"| {name} | {n_judges:,} x {n_items} | {uniform:.3f} | {plain} | {' | '.join(map(cell, [*MODELS][1:]))} |"


def run():
    if (folder := data_folder()) is None:
        return ["Not run: it needs the real data, through ANGLEJAX_DATA."]
    lines, scores = [], {}
    with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
        for name, (path, most) in FILES.items():
            ranks = _judges(aj.read(folder / path, unranked="last"), most, np.random.default_rng(0))
            scores[name] = _scores(ranks)
            lines.append(_line(name, ranks, scores[name]))
            print(lines[-1], file=sys.stderr, flush=True)
        clusters = [_polarised_clusters(name, folder / FILES[name][0], least) for name, least in CLUSTERED.items()]
    caption = (
        f"Mean held-out log-likelihood of a judge, in {N_FOLDS} folds. The columns after Plain are gains over it, with "
        "their standard errors over judges, and the best model is bold. The peers' penalties are tuned within each "
        "training set. The larger elections are random samples of their ballots, and no fit samples its posterior."
    )
    header = f"| Data | Judges x items | Uniform | {' | '.join(MODELS)} |\n{'|---' * (3 + len(MODELS))}|"
    gain = (scores["Sports"]["Polarised"] - scores["Sports"]["Plain"]).mean()
    return [
        at_least("Gain from polarisation on the sports", gain, "nats", 0.25),
        at_least("Polarised model on the genes", scores["TCGA genes"]["Polarised"].mean(), "nats", -253),
        *clusters,
        "\n".join([caption, "", header, *lines]),
    ]
