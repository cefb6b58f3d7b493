"""Groups that are pooled, and individual scores at the command line."""

import json

import numpy as np
import pandas as pd
import panels
import pytest
import reference

import anglejax as aj
from anglejax.cli import main

ETAS, SIZES = panels.population(14, 5, spread=1.5), [300, 300] + [4] * 12
LABELS = np.repeat(list("ABCDEFGHIJKLMN"), SIZES)
RNG = np.random.default_rng(0)
DATA = aj.Rankings.from_ranks(np.vstack([reference.draw(RNG, *own) for own in zip(ETAS, SIZES, strict=True)]))


@pytest.fixture(scope="module")
def pooled():
    return aj.fit_groups(DATA, LABELS, pool=True)


@pytest.mark.filterwarnings("ignore::anglejax.AngleWarning")
def test_small_groups_borrow_strength_and_large_ones_keep_their_own(pooled):
    assert isinstance(pooled, aj.Groups) and pooled.converged and pooled["A"].n_judges == 300
    np.testing.assert_allclose(pooled["A"].eta, aj.fit(DATA[:300], "mle").eta, atol=0.08)
    errors = np.array([fit.eta for fit in pooled.fits.values()])[2:] - ETAS[2:]
    alone = np.array([aj.fit(DATA[own == LABELS], refine=False, uncertainty="model").eta for own in "CDEF"]) - ETAS[2:6]
    assert (errors**2).mean() < min((alone**2).mean(), ((ETAS - ETAS.mean(0)) ** 2).mean())


def test_pooled_groups_answer_what_groups_answer(pooled):
    assert pooled.summary().index.tolist() == list("ABCDEFGHIJKLMN") and pooled.scores().shape == (70, 5)
    assert pooled.draws(7)["theta"].shape == (7, 14, 5) and pooled.check(n=50).passed and "Pooled" in repr(pooled)
    theta = pooled.draws(4096)["theta"]
    table = pooled.differences("C", "D").loc[list(DATA.items)]
    np.testing.assert_allclose(table["prob_positive"], (theta[:, 3] > theta[:, 2]).mean(0), atol=0.04)
    assert pooled.kappa_difference("C", "C")["upper"] == 0 and pooled.difference_test().p_value < 0.05
    rows = DATA[600:603]
    np.testing.assert_allclose(pooled.log_prob(rows, ["C"] * 3), pooled["C"].log_prob(rows), atol=1e-6)
    np.testing.assert_allclose(pooled.log_prob(rows, ["new"] * 3), pooled.population.log_prob(rows))


def test_the_scale_of_survey_weights_does_not_matter(pooled):
    weighted = aj.fit_groups(DATA._replace(weights=np.full(len(DATA), 40.0), weight_kind="survey"), LABELS, pool=True)
    pd.testing.assert_frame_equal(weighted.population.scores(), pooled.population.scores(), atol=1e-6)


def test_what_pooling_cannot_do_is_refused():
    with pytest.raises(aj.InputError, match="cannot take polarization=True"):
        aj.fit_groups(DATA, LABELS, pool=True, polarization=True)
    with pytest.raises(aj.InputError, match="more than one group"):
        aj.fit_groups(DATA, ["one"] * len(DATA), pool=True)


def test_the_command_pools_groups(pooled, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_frame().set_axis(list("vwxyz"), axis=1).assign(site=LABELS).to_csv("sites.csv", index=False)
    assert main(["fit", "sites.csv", "--groups", "site", "--pool", "--scores", "out.csv", "--save", "out.fit"]) == 0
    assert "Pooled groups: 14" in capsys.readouterr().out
    np.testing.assert_allclose(pd.read_csv("out.csv", index_col="group"), pooled.population.scores(), atol=1e-4)
    np.testing.assert_allclose(aj.load("out.fit")["C"].eta, pooled["C"].eta)


def test_the_command_writes_a_row_for_each_respondent(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = panels.best_worst(panels.population(25, 6), 8)
    tasks = [(order[0], order[-1], "|".join([order[-1], *order[1], order[0]])) for order in data.to_orderings()]
    pd.DataFrame(tasks, pd.Index(data.judges, name="respondent"), ["best", "worst", "offered"]).to_csv("tasks.csv")
    fit = aj.fit_individuals(aj.read("tasks.csv"))
    assert main(["fit", "tasks.csv", "--individuals", "--scores", "out.csv", "--intervals", "--level", "0.8"]) == 0
    assert "Individual scores of 25 judges" in capsys.readouterr().out
    np.testing.assert_allclose(
        pd.read_csv("out.csv", index_col=0), np.hstack([fit.scores(), *fit.intervals(0.8)]), atol=1e-4
    )
    assert main(["fit", "tasks.csv", "--individuals", "--json", "--plot", "out.png"]) == 0
    record = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose([own["scores"] for own in record["individuals"]], fit.scores())
    for flags in (["--individuals", "--clusters", "auto"], ["--scores", "out.csv"], ["--pool"], ["--intervals"]):
        assert main(["fit", "tasks.csv", *flags]) == 2
        assert flags[0] in capsys.readouterr().err
