"""The time of individual scores: first calls in fresh processes, bayesm where R has it, and many respondents."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import anglejax as aj
from benchmarks.individuals import hit_rate, maxdiff
from benchmarks.individuals_coverage import survey
from benchmarks.measure import ROOT, Runs, at_least, at_most, data_folder, import_seconds, in_turns, require, row, timed

REPEATS, BAYESM_DRAWS = 3, 20_000
_FIRST_CALL = """
import time, warnings
import anglejax as aj
from benchmarks.individuals import data_folder, juries, maxdiff
given = {given}
for _ in range(2):
    start = time.perf_counter()
    result = {call}
    text = repr(result)
    print(time.perf_counter() - start)
assert result.converged
"""
# A task is a choice of one ordered pair (best, worst) of the 12 that its four items give. The last item's utility is 0.
_BAYESM = """
library(bayesm)
paths <- commandArgs(TRUE)
tasks <- read.csv(paths[1])
pairs <- which(diag(4) == 0, arr.ind = TRUE)
coding <- diag(13)[, -13]
one <- function(own) {
  listed <- as.matrix(own[, -1])
  offered <- t(apply(listed, 1, sort))
  is_chosen <- offered[, pairs[, 1]] == listed[, 1] & offered[, pairs[, 2]] == listed[, 4]
  blocks <- lapply(seq_len(nrow(own)), function(r) coding[offered[r, pairs[, 1]], ] - coding[offered[r, pairs[, 2]], ])
  list(y = max.col(is_chosen), X = do.call(rbind, blocks))
}
data <- list(p = 12, lgtdata = lapply(split(tasks, tasks$judge), one))
set.seed(1)
mcmc <- list(R = as.integer(paths[3]), keep = 20, nprint = 0)
seconds <- system.time(capture.output(fit <- rhierMnlRwMixture(data, list(ncomp = 1), mcmc)))[["elapsed"]]
n <- dim(fit$betadraw)[3]
write.csv(cbind(apply(fit$betadraw[, , (n / 2):n], 1:2, mean), 0), paths[2], row.names = FALSE)
cat(seconds)
"""


def first_and_warm(given, call):
    command = [sys.executable, "-c", _FIRST_CALL.format(given=given, call=call)]
    runs = (subprocess.run(command, cwd=ROOT, check=True, capture_output=True) for _ in range(REPEATS))
    return map(Runs, np.array([own.stdout.split() for own in runs], float).T)


def bayesm(kept, n_draws=BAYESM_DRAWS):
    """Its seconds and its scores, or None if R lacks it."""
    probe = ["Rscript", "-e", "library(bayesm)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    codes, judges = pd.factorize(kept.judges)
    with tempfile.TemporaryDirectory() as folder:
        script, tasks, scores = (Path(folder) / name for name in ("fit.R", "tasks.csv", "scores.csv"))
        script.write_text(_BAYESM)
        pd.DataFrame(kept.ranks.argsort(1)[:, :4] + 1, pd.Index(codes, name="judge")).to_csv(tasks)
        done = subprocess.run(["Rscript", script, tasks, scores, str(n_draws)], check=True, capture_output=True)
        return float(done.stdout.split()[-1]), pd.DataFrame(pd.read_csv(scores).to_numpy(), judges, list(kept.items))


def real_data(folder):
    unit = Runs([import_seconds() for _ in range(REPEATS)])
    yield row("U", unit, "s")
    first, warm = first_and_warm("maxdiff(data_folder())[0]", "aj.fit_individuals(given, progress=False)")
    yield at_most("MaxDiff, first call", first / unit, "U", 1, f"{first:.2f} s; warm {warm:.2f} s")
    kept, held = maxdiff(folder)
    if (found := bayesm(kept)) is None:
        yield row("bayesm's time over that first call", np.nan, "", note="Rscript with bayesm is not installed")
    else:
        seconds, hits = found[0], hit_rate(found[1], held)
        note = f"{BAYESM_DRAWS:,} draws took {seconds:.0f} s, and predict {hits:.1f}% of best items"
        yield at_least("bayesm's time over that first call", seconds / float(first), "times", 20, note)
    first, warm = first_and_warm("juries(data_folder(), 'A')[0]", "aj.fit_groups(*given, pool=True, progress=False)")
    note = f"{first:.2f} s; warm {warm:.2f} s"
    yield at_most("Eurovision 2018, pooled juries, first call", first / unit, "U", 5, note)


def many_respondents():
    seconds = {}
    for count in (2500, 10_000):
        data, truth = survey(count, 30, 15, 4)
        seconds[count], fit = timed(lambda data=data: aj.fit_individuals(data, progress=False))
        require(fit.converged and abs(fit.summary()["sd"].mean() / truth.std(0).mean() - 1) < 0.05, "The fit is off.")
    yield at_most("10,000 respondents, 30 items, 15 tasks of 4", seconds[10_000], "s", 60)
    yield row("That time over the time of 2,500 respondents", seconds[10_000] / seconds[2500], "times", "about 4")


def gradients():
    """As many tasks as the MaxDiff survey has, with an eta for each respondent."""
    rng, functions = np.random.default_rng(0), {}
    for n_items in (13, 100):
        etas, offered = rng.normal(size=(350, 1, n_items)), rng.random((350, 13, n_items)).argsort(-1)[..., :4]
        ranks = rng.permuted(np.broadcast_to([1, 2.5, 2.5, 4], offered.shape), axis=-1)

        def total(etas, ranks=ranks, offered=offered):
            return aj.distributions.AngleRanking.from_offered(etas, offered).log_prob(ranks).sum()

        gradient, etas = jax.jit(jax.grad(total)), jax.numpy.asarray(etas)
        functions[n_items] = lambda gradient=gradient, etas=etas: gradient(etas)
    seconds, results = in_turns(functions, 20)
    for n_items, own in seconds.items():
        require(np.isfinite(results[n_items]).all(), "The gradient is not finite.")
        yield at_most(f"Gradient of 4,550 tasks by `from_offered`, {n_items} items", own * 1000, "ms", 5)


def run():
    if (folder := data_folder()) is not None:
        yield from real_data(folder)
    yield from many_respondents()
    yield from gradients()
