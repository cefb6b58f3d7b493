import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference

import anglejax as aj
from anglejax.cli import main

ITEMS = ["tea", "coffee", "milk", "water"]
ETA = 5 * reference.direction([1, 2, 3, 4])


def write(name, ranks, header=ITEMS, delimiter=","):
    np.savetxt(name, ranks, "%d", delimiter, header=delimiter.join(header), comments="")


@pytest.fixture(autouse=True)
def ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    ranks = np.vstack([reference.draw(rng, ETA, 190), reference.draw(rng, -ETA, 60)])
    write("drinks.csv", ranks)
    return ranks


@pytest.fixture
def run(capsys):
    return lambda *words: (main(words), *capsys.readouterr())


def test_the_report_has_the_fit_s_figures(run):
    status, out, err = run("fit", "drinks.csv", "--level", "0.5", "--plot", "a.png", "--save", "a.fit")
    fit = aj.fit(aj.read("drinks.csv"))
    assert (status, err) == (0, "")
    assert repr(fit.data.report) in out and " > ".join(fit.consensus) in out
    assert "50% interval {:.4g} to {:.4g}".format(*fit.kappa_interval(0.5)) in out
    assert "{:.3f}  {:.3f}  {:.3f}".format(*fit.summary(0.5).iloc[0]) in out
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert aj.load("a.fit").kappa == fit.kappa


def test_json_is_alone_on_stdout_and_warnings_are_plain_lines(run, ranks):
    Path("noted.csv").write_text(Path("drinks.csv").read_text() + "Source: our survey\n")
    status, out, err = run("fit", "noted.csv", "--json")
    record, fit = json.loads(out), aj.fit(aj.Rankings.from_ranks(ranks, ITEMS))
    assert status == 0 and err == f"anglejax: warning: {record['warnings'][0]}\n"
    assert (record["items"], record["consensus"], record["n_judges"]) == (ITEMS, fit.consensus, 250)
    assert (record["theta"], record["kappa"]) == (fit.theta.tolist(), fit.kappa)


def test_reading_flags_reach_the_reader(run, ranks):
    write("times.txt", np.column_stack([np.full(len(ranks), 2), 10 * ranks]), ["A title"], "\t")
    flags = "--layout scores --no-higher-is-better --no-header --skip-rows 1 --delimiter tab --columns 1-4"
    status, out, _ = run("fit", "times.txt", "--json", "--weights", "0", "--items", ",".join(ITEMS), *flags.split())
    fit = aj.fit(aj.Rankings.from_ranks(ranks, ITEMS, np.full(len(ranks), 2)))
    assert status == 0 and json.loads(out)["theta"] == fit.theta.tolist()


def test_clusters(run):
    status, out, _ = run("fit", "drinks.csv", "--clusters", "2", "--plot", "clusters.svg")
    assert status == 0 and " > ".join(ITEMS) in out and " > ".join(ITEMS[::-1]) in out
    assert Path("clusters.svg").exists()


@pytest.mark.parametrize("clusters", ["2", "auto"])
def test_clusters_may_be_polarised(run, clusters):
    words = "fit", "drinks.csv", "--clusters", clusters, "--polarization"
    record, mixture = json.loads(run(*words, "--json")[1]), aj.fit_mixture(aj.read("drinks.csv"), 2, polarization=True)
    np.testing.assert_allclose(record["polarization"], mixture.polarization)
    p_values = [cluster.polarization_test().p_value for cluster in mixture.clusters]
    np.testing.assert_allclose([test["p_value"] for test in record["polarization_test"]], p_values)
    assert clusters == "auto" or run(*words)[1].count("Polarization: the test") == 2


def test_auto_tries_no_more_clusters_than_there_are_distinct_rankings(run):
    write("two.csv", [[1, 2, 3, 4]] * 30 + [[4, 3, 2, 1]] * 20)
    record = json.loads(run("fit", "two.csv", "--clusters", "auto", "--json")[1])
    assert [row["n_clusters"] for row in record["selection"]] == [1, 2]
    assert record["consensus"] == [ITEMS, ITEMS[::-1]]
    np.testing.assert_allclose(record["weights"], [0.6, 0.4], atol=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required"),
        ("fit missing.csv", "missing.csv"),
        ("fit drinks.csv --colour", "--colour"),
        ("fit drinks.csv --method magic", "--method magic is not known"),
        ("fit drinks.csv --level 90", "--level must lie"),
        ("fit drinks.csv --clusters some", "whole number or auto"),
        ("fit drinks.csv --clusters 0", "--clusters must"),
        ("fit drinks.csv --save nowhere/a.fit", "--save cannot write"),
        ("fit drinks.csv --save drinks.csv", "would overwrite"),
        ("read drinks.csv --output drinks.csv", "would overwrite"),
        ("read drinks.csv --skips never", "--skips never is not known"),
        ("fit drinks.csv --plot a.doc", ".png"),
        ("fit drinks.csv --sheet 1", "Leave out --sheet."),
        ("fit drinks.csv --blanks 4", "--unranked last"),
        ("fit drinks.csv --no-higher-is-better", "Pass --layout scores"),
    ],
)
def test_bad_input_exits_with_one_message(run, words, message):
    status, out, err = run(*words.split())
    assert (status, out) == (2, "")
    assert err.startswith("anglejax: error: ") and err.count("anglejax: ") == 1
    assert message in err and "=" not in err


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = run("fit", "drinks.csv", "--plot", "a.png")
    assert status == 2 and "[plot]" in err


def test_the_example_says_that_it_is_simulated_and_needs_no_numpyro_or_matplotlib(run, monkeypatch):
    for name in ("numpyro", "matplotlib"):
        monkeypatch.setitem(sys.modules, name, None)
    status, out, _ = run("example")
    assert status == 0 and "These data are simulated" in out and "Consensus: mango > cherry" in out


def test_read_shows_the_report_and_writes_a_tidy_file(run):
    Path("votes.csv").write_text("home,w,1st,2nd,3rd\nh,900,A,A,B\nh,50,B,,C\nk,50,overvote,C,A\n")
    status, out, err = run("read", "votes.csv", "--judges", "home", "--weights", "w")
    assert status == 2 and all(flag in err for flag in ("--repeats first", "--skips close", "--overvotes skip"))
    words = "--judges home --weights w --weight-kind survey --repeats first --skips close --overvotes skip"
    flags = words.split()
    status, out, err = run("read", "votes.csv", *flags, "--output", "tidy.csv")
    assert (status, err) == (0, "") and "row 2: B > C" in out and "Wrote tidy.csv. Read it with --unranked last" in out
    data = aj.read("tidy.csv", unranked="last")
    assert data.to_orderings() == [["A", "B"], ["B", "C"], ["C", "A"]]
    assert (data.judges.tolist(), data.weight_kind) == (["h", "h", "k"], "survey")
    record = json.loads(run("read", "votes.csv", *flags, "--json")[1])
    assert record["read"]["changed_ballots"] == {"repeats": 1, "skips": 1, "overvotes": 1}


def imported_by(*words):
    """What the command prints, and the modules that it loads."""
    command = [sys.executable, "-X", "importtime", "-m", "anglejax", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_the_module_runs_and_starts_without_numpyro_or_matplotlib():
    out, loaded = imported_by("--version")
    assert out == f"anglejax {aj.__version__}\n"
    assert "numpy" in loaded and not loaded & {"numpyro", "matplotlib"}


def test_the_default_fit_does_not_import_jax():
    out, loaded = imported_by("fit", "drinks.csv")
    assert "Consensus: " in out and "jax" not in loaded


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_compiled_code_is_kept_only_in_a_private_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    outputs, sizes = [], []
    for name in ("private", "open"):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / name))
        folder = tmp_path / name / "anglejax" / "compiled"
        if name == "open":
            folder.mkdir(parents=True)
            folder.chmod(0o777)
        outputs.append(imported_by("fit", "drinks.csv", "--method", "vi-published")[0])
        sizes.append(len(list(folder.iterdir())))
    assert (tmp_path / "private/anglejax/compiled").stat().st_mode & 0o777 == 0o700
    assert sizes[0] > 0 and sizes[1] == 0 and outputs[0] == outputs[1]


def test_read_does_not_import_jax():
    out, loaded = imported_by("read", "drinks.csv")
    assert "row 1: " in out and "pandas" in loaded and "jax" not in loaded


def test_the_questions_are_answered_as_in_python(run):
    flags = "--uncertainty model --rank-intervals simultaneous --differences milk --agreement-test --check".split()  # noqa: SIM905
    fit = aj.fit(aj.read("drinks.csv"), uncertainty="model")
    record = json.loads(run("fit", "drinks.csv", *flags, "--json")[1])
    assert record["uncertainty"] == "model" and record["kappa_interval"] == list(fit.kappa_interval())
    assert record["rank_intervals"] == fit.rank_intervals(simultaneous=True).reset_index().to_dict("records")
    assert record["differences"] == fit.differences("milk").reset_index().to_dict("records")
    assert record["agreement_test"]["statistic"] == fit.agreement_test().statistic
    assert "camps" in record["check"]["failures"]
    status, out, _ = run("fit", "drinks.csv", *flags)
    assert status == 0 and "Intervals: from the model" in out and record["check"]["verdict"] in out
    assert repr(fit.agreement_test()) in out
    record = json.loads(run("fit", "drinks.csv", "--clusters", "2", "--differences", "--json")[1])
    assert [row["cluster"] for row in record["differences"]] == [0] * 6 + [1] * 6


def test_groups_are_fitted_and_tested(run, ranks):
    labels, homes = (np.arange(250) >= 190) + 1, np.arange(250) // 2
    write("waves.csv", np.column_stack([labels, homes, ranks]), ["wave", "home", *ITEMS])
    flags = "fit", "waves.csv", "--groups", "wave", "--judges", "home", "--rank-intervals"
    groups = aj.fit_groups(aj.Rankings.from_ranks(ranks, ITEMS, judges=homes), labels)
    record = json.loads(run(*flags, "--json")[1])
    assert [own["kappa_interval"] for own in record["groups"]] == [list(groups[own].kappa_interval()) for own in (1, 2)]
    status, out, err = run(*flags, "--plot", "groups.png")
    assert (status, err) == (0, "") and repr(groups.difference_test()) in out and "Group 2: 30 judges" in out
    assert "labels repeat" not in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--groups region", "region"),
        ("--groups region --check", "--groups cannot be combined with --check"),
        ("--clusters 2 --agreement-test", "Leave out --clusters"),
        ("--uncertainty wide", "--uncertainty wide is not known"),
        ("--differences beer", "no item 'beer'"),
    ],
)
def test_questions_that_cannot_be_answered_are_refused(run, flags, message):
    status, out, err = run("fit", "drinks.csv", *flags.split())
    assert (status, out) == (2, "") and message in err and "id-column" not in err


@pytest.mark.parametrize("blank", ["", "NA"])
def test_a_missing_group_label_is_refused(tmp_path, capsys, blank):
    path = tmp_path / "sites.csv"
    path.write_text(f"site,a,b,c\nx,1,2,3\nx,2,1,3\n{blank},3,2,1\ny,1,3,2\n")
    assert main(["fit", str(path), "--groups", "site"]) != 0
    assert "1 rankings have no value of --groups site" in capsys.readouterr().err
