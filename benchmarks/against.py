"""The working tree against an earlier commit, on real data: python -m benchmarks.against COMMIT [WORD ...].

Each workload runs in fresh processes, in both trees in turn. The table gives the working tree's first call, warm call
and peak memory as multiples of the commit's, and the largest change in the answers, in standard deviations. A call
includes printing its result, but not reading the file. Any words keep only the workloads whose names hold one of them.
The exit status is 1 if an answer differs.

The processes run this file with only one tree on their path, so it uses no name that release 2 lacks.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

import anglejax as aj

ROOT = Path(__file__).parents[1]
RELEASE_2 = "737d5d8"
REPEATS = 3
# Warm calls are repeated until they have taken this many seconds, and the quickest counts.
WARM_SECONDS = 0.5
# Two timings of the same code on a quiet machine differ by less than this factor.
NOISE = 1.15
# An answer differs if it moves by more than this many standard deviations. That lowers a coverage of 90% to 89%.
SAME_ANSWER = 0.25
CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}


def _path(name):
    return Path(os.environ["ANGLEJAX_DATA"]) / name


def _on_file(call, name, unranked=None, **options):
    """A workload reads its data, and gives the call to time."""
    return lambda: partial(call, aj.read(_path(name), unranked=unranked), **options)


def _with_covariates(call, folder, columns, unranked=None, **options):
    def workload():
        people = pd.read_csv(_path(f"{folder}/judges.csv"))[columns].fillna("not given")
        return partial(call, aj.read(_path(f"{folder}/ranks.csv"), unranked=unranked), people, **options)

    return workload


def _vowels():
    table = pd.read_csv(_path("labelrank/vowel.csv"))
    data = aj.Rankings.from_ranks(table.filter(like="L"))
    return partial(aj.fit_regression, data, table.filter(like="x"), penalty="ridge", strength=0.01)


def _resamples():
    ranks = aj.read(_path("sports/ranks.csv")).ranks
    return partial(aj.fit_many, ranks=ranks[np.random.default_rng(0).integers(len(ranks), size=(500, 200))])


def _questions():
    data = aj.read(_path("sports/ranks.csv"))
    fit = aj.fit(data)
    return lambda: [fit.check(), fit.agreement_test(), fit.log_prob(data), fit.win_probabilities(), fit.leaderboard()]


WORKLOADS = {
    "fit: APA, top-k lists of 5": _on_file(aj.fit, "apa/apa_all.csv", "last"),
    "fit: Dublin West, top-k lists of 9": _on_file(aj.fit, "preflib/00001-00000002.soi", "last"),
    "fit: wheat, 3 of 16": _on_file(aj.fit, "breadwheat/ranks.csv", "unknown"),
    "fit: NASCAR, 43 of 87": _on_file(aj.fit, "nascar/ranks.csv", "unknown"),
    "fit: language models, pairs of 59": _on_file(aj.fit, "llmfao/battles.csv"),
    "fit: 99 genes with ties": _on_file(aj.fit, "breast_tcga/ranks.csv"),
    "fit: skating, sampled": _on_file(aj.fit, "preflib/00006-00000001.toc"),
    "fit: sports, polarised": _on_file(aj.fit, "sports/ranks.csv", polarization=True),
    "mixture: Star Wars": _on_file(aj.fit_mixture, "starwars/ranks.csv", n_clusters=3),
    "mixture: APA": _on_file(aj.fit_mixture, "apa/apa_all.csv", "last", n_clusters=3),
    "mixture: 99 genes": _on_file(aj.fit_mixture, "breast_tcga/ranks.csv", n_clusters=2),
    "regression: Star Wars": _with_covariates(aj.fit_regression, "starwars", ["age", "star_wars_fan"]),
    "regression: wheat": _with_covariates(aj.fit_regression, "breadwheat", ["gender"], "unknown"),
    "regression: language models": _on_file(aj.fit_regression, "llmfao/battles.csv", first_effect=True),
    "regression: vowels, ridge": _vowels,
    "batch: 500 resamples of sports": _resamples,
    "questions: sports": _questions,
}


def _in_deviations(table):
    """Rows of an estimate and its 90% interval, as values and the standard deviation of each."""
    table = np.asarray(table, float)
    return table, np.diff(table[:, 1:]) / (2 * ndtri(0.95)) + 0 * table


def _answers(result):
    """The figures of a result, and the scale on which each is compared."""
    if isinstance(result, list):
        return _in_deviations(result[-1].sort_index()[["score", "lower", "upper"]])
    if isinstance(result, aj.Batch):
        return _in_deviations(result.summary()[["kappa", "kappa_lower", "kappa_upper"]])
    if isinstance(result, aj.Regression) and result.penalty:  # It has no intervals, so one nat is the scale.
        return np.array([result.log_likelihood]), np.ones(1)
    if isinstance(result, aj.Regression):
        return _in_deviations(result.summary()[["estimate", "lower", "upper"]])
    rows = []
    for fit in getattr(result, "clusters", [result]):
        rows += [fit.summary().sort_index()[["score", "lower", "upper"]], [fit.kappa, *fit.kappa_interval()]]
    return _in_deviations(np.vstack(rows))


def _measure_here(name, clock):
    """Runs in the fresh process."""
    warnings.simplefilter("ignore")
    seconds = []
    while len(seconds) < 2 or sum(seconds[1:]) < WARM_SECONDS:
        call = WORKLOADS[name]()
        start = CLOCKS[clock]()
        repr(result := call())
        seconds.append(CLOCKS[clock]() - start)
    kilobytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    answers = [part.ravel().tolist() for part in _answers(result)]
    print(json.dumps({"source": aj.__file__, "costs": [seconds[0], min(seconds[1:]), kilobytes], "answers": answers}))


def _measure_in(tree, name, clock):
    environment = {key: value for key, value in os.environ.items() if "JAX_COMPILATION" not in key}
    environment |= {"PYTHONPATH": str(tree), "ANGLEJAX_DATA": str(_path("").resolve())}
    command = [sys.executable, "-P", __file__, "--here", name, clock]
    found = json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)
    if not Path(found["source"]).is_relative_to(tree):
        raise RuntimeError(f"The process for {tree} imported {found['source']}.")
    return found


def _unpack(commit, folder):
    archive = subprocess.run(["git", "archive", commit, "anglejax"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)


def _change(new, old):
    """The largest move of an answer, on the earlier one's scale. It is infinite if the two cannot be compared."""
    (values, _), (earlier, scales) = np.array(new["answers"]), np.array(old["answers"])
    if values.shape != earlier.shape:
        return np.inf
    return np.nan_to_num(np.abs(values - earlier) / scales, nan=np.inf).max()


def compared(commit, names, repeats, clock):
    """For each workload: its name, the ratios of its three costs, the change in its answers, and its own seconds."""
    with tempfile.TemporaryDirectory() as folder:
        _unpack(commit, folder)
        trees = [ROOT, Path(folder)]
        for tree in trees:  # Otherwise the first process in a tree would also compile Python's byte code.
            compileall.compile_dir(tree / "anglejax", quiet=1)
        for name in names:
            runs = [[_measure_in(tree, name, clock) for tree in trees] for _ in range(repeats)]
            new, old = np.median([[own["costs"] for own in pair] for pair in runs], axis=0)
            yield name, new / old, max(_change(*pair) for pair in runs), new[:2]


_HEADER = "| Workload | First call | Warm call | Memory | Change | Seconds | Flags |\n|---|---|---|---|---|---|---|"


def _line(name, ratios, change, seconds):
    is_flagged = {"slower": max(ratios[:2]) > NOISE, "larger": ratios[2] > NOISE, "DIFFERS": change > SAME_ANSWER}
    figures = [f"{value:.2f}" for value in (*ratios, change)]
    flags = ", ".join(flag for flag, is_set in is_flagged.items() if is_set)
    return f"| {' | '.join([name, *figures, '{:.3f}, {:.3f}'.format(*seconds), flags])} |"


def run():
    """The table against release 2, for `benchmarks.run`."""
    if not os.environ.get("ANGLEJAX_DATA"):
        return ["Not run: it needs the real data."]
    return ["\n".join([_HEADER, *(_line(*found) for found in compared(RELEASE_2, WORKLOADS, REPEATS, "wall"))])]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("words", nargs="*", help="keep only the workloads whose names hold one of these")
    parser.add_argument("--repeats", type=int, default=REPEATS, help="processes for each workload in each tree")
    parser.add_argument("--clock", choices=CLOCKS, default="wall", help="cpu suits a machine that is not quiet")
    given = parser.parse_args()
    if not os.environ.get("ANGLEJAX_DATA"):
        parser.error("set ANGLEJAX_DATA to the folder of real data")
    if not (names := [name for name in WORKLOADS if any(word in name for word in given.words or [""])]):
        parser.error(f"no workload has such a name; they are {'; '.join(WORKLOADS)}")
    print(_HEADER)
    changes = []
    for name, ratios, change, seconds in compared(given.commit, names, given.repeats, given.clock):
        print(_line(name, ratios, change, seconds), flush=True)
        changes.append(change)
    return int(max(changes) > SAME_ANSWER)


if __name__ == "__main__":
    sys.exit(_measure_here(*sys.argv[2:]) if sys.argv[1:2] == ["--here"] else main())
