import sys
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import reference
from matplotlib import pyplot

import anglejax as aj
from anglejax import plots

# Best first. Typeset as mathematics, the first would fail to draw.
ITEMS = ["$5 off \\ $6_", "_tea", "<b>milk", "water"]
ETA = 5 * reference.direction([1, 2, 3, 4])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    ranks = np.vstack([reference.draw(rng, ETA, 190), reference.draw(rng, -ETA, 60)])
    return aj.Rankings.from_ranks(ranks, ITEMS).reorder(ITEMS[::-1])


@pytest.fixture(scope="module")
def fit(data):
    return aj.fit(data[:190])


def rows_from_top(ax):
    ax.figure.canvas.draw()
    labels = sorted(ax.get_yticklabels(), key=lambda label: -label.get_window_extent().y0)
    boxes = [label.get_window_extent() for label in labels]
    assert all(upper.y0 >= lower.y1 - 0.25 * lower.height for upper, lower in pairwise(boxes))
    return [label.get_text() for label in labels]


def test_scores_show_the_summary_best_first_on_the_axes_given(fit):
    ax, table = pyplot.subplots()[1], fit.summary(0.5)
    assert fit.plot(ax=ax, level=0.5) is ax
    assert rows_from_top(ax) == ITEMS
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["score"])
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], table[["lower", "upper"]])
    assert rows_from_top(fit.plot(top=2)) == ITEMS[:2]


def test_ranks_and_kappa_show_the_fit_s_figures(fit):
    ax = fit.plot("ranks", of="consensus", n=500)
    assert rows_from_top(ax) == ITEMS
    np.testing.assert_allclose(ax.collections[0].get_array(), fit.rank_probabilities(of="consensus", n=500))
    assert fit.plot("kappa").lines[0].get_xdata()[0] == fit.kappa


@pytest.mark.parametrize(("n_items", "own_axes", "n_named"), [(100, False, 100), (100, True, 20), (20_000, False, 25)])
def test_many_items_stay_legible(n_items, own_axes, n_named):
    scores = np.linspace(1, -1, n_items)
    table = pd.DataFrame({"score": scores, "lower": scores - 1, "upper": scores + 1}).rename("gene {}".format)
    wide = SimpleNamespace(summary=lambda level: table, kappa_interval=None)
    rows = rows_from_top(plots.scores(wide, ax=pyplot.subplots()[1] if own_axes else None))
    assert len(rows) == n_named and rows[0].startswith("gene 0") and rows[-1].startswith(f"gene {n_items - 1}")


def test_mixtures_and_their_selection(data):
    selection = aj.select_mixture(data, [1, 2])
    mixture, ax = selection.best, selection.plot()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), selection.table["bic"])
    assert list(ax.lines[1].get_xdata()) == [2]
    ax = mixture.plot()
    assert rows_from_top(ax) == ITEMS
    np.testing.assert_allclose(ax.lines[1].get_xdata(), mixture.clusters[1].summary()["score"][ITEMS])
    np.testing.assert_allclose(mixture.plot("convergence").lines[0].get_ydata(), mixture.trace)


def test_groups_keep_their_names(data):
    ax = aj.fit_classifier(data, ["_most"] * 190 + ["$1 \\ $2_"] * 60).plot()
    assert sorted(rows_from_top(ax)) == sorted(ITEMS)
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {"_most", "$1 \\ $2_"}


def test_a_batch_is_sorted_by_kappa(data):
    assert rows_from_top(aj.fit_many({"mixed": data, "agreed": data[:190]}).plot()) == ["agreed", "mixed"]


def test_coefficients_are_sorted(data):
    regression = aj.fit_regression(data, item_covariates=pd.DataFrame({"$a$": [1, 0, 0, 0], "b": [0, 0, 0, 1]}, ITEMS))
    assert rows_from_top(regression.plot()) == ["$a$", "b"]


def test_a_check_marks_what_lies_outside(data):
    check = aj.fit(data).check(n=50)
    ax, table = check.plot(kind="first_choices"), check.first_choices
    assert rows_from_top(ax) == list(table.index)
    outside = table["observed"][~table["observed"].between(table["lower"], table["upper"])]
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), outside)
    assert len(rows_from_top(check.plot(kind="pairwise", top=4))) == 4


def test_bad_requests_are_explained(fit, monkeypatch):
    for request, message in [
        (lambda: fit.plot("pie"), "'scores', 'ranks'"),
        (lambda: fit.plot("convergence"), "keep a trace"),
        (lambda: fit.plot(ax=pyplot.subplots(2)[1]), "one matplotlib Axes"),
        (lambda: plots.clusters(fit), "draws a mixture"),
    ]:
        with pytest.raises(aj.InputError, match=message):
            request()
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"\[plot\]"):
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        fit.plot()
