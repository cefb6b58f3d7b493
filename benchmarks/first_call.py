"""The first answer: from the end of the imports to the printed result, in a fresh process with nothing cached.

Times are in units of U, the time of ``python -c "import jax, pandas"`` in the same run. Reading a file is timed.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import anglejax as aj
from anglejax.core import simulate

REPEATS = 3
# Each file's meaning of a blank, and its bound in U.
FILES = {
    "apa/apa_complete.csv": (None, 0.5),
    "apa/apa_all.csv": ("last", 0.5),
    "starwars/ranks.csv": (None, 0.5),
    "sports/ranks.csv": (None, 0.5),
    "preflib/00001-00000002.soi": ("last", 0.5),
    "preflib/00001-00000002.toc": (None, 0.5),
    "preflib/00002-00000001.soi": ("last", 0.5),
    "preflib/00005-00000001.toi": ("last", 0.5),
    "preflib/00009-00000001.soc": (None, 0.5),
    "preflib/00024-00000001.soc": (None, 0.5),
    "preflib/00028-00000001.soi": ("last", 0.5),
    "nascar/ranks.csv": ("unknown", 4),
    "preflib/00001-00000003.soi": ("last", 4),
    "beach/pairs.csv": (None, 8),
    "breadwheat/ranks.csv": ("unknown", 8),
    "breast_tcga/ranks.csv": (None, 8),
    "llmfao/battles.csv": (None, 2),
    "preflib/00006-00000001.toc": (None, 8),
    "preflib/00010-00000001.soi": ("unknown", 8),
    "preflib/00011-00000019.toc": (None, 8),
    "preflib/00015-00000001.soc": (None, 8),
    "preflib/00015-00000055.soc": (None, 8),
    "preflib/00018-00000001.soi": ("last", 8),
    "preflib/00021-00000011.toi": ("last", 8),
    "preflib/00027-00000001.toc": (None, 8),
}


def _simulated(t, n, kappa, unranked=None, kept=0, n_clusters=1):
    rng = np.random.default_rng(0)
    thetas = rng.normal(size=(n_clusters, t))
    thetas -= thetas.mean(1, keepdims=True)
    ranks = simulate(kappa * thetas / np.linalg.norm(thetas, axis=1, keepdims=True), t, -(-n // n_clusters), 0)
    ranks = ranks.reshape(-1, t)[:n]
    if unranked == "unknown":
        ranks = np.where(rng.random(ranks.shape).argsort(1) < kept, ranks, np.nan)
        return np.where(np.isnan(ranks), np.nan, ranks.argsort(1).argsort(1) + 1)
    return np.where(ranks <= kept, ranks, np.nan) if unranked else ranks


# Each simulated case: its data, its call, its bound, and the bound of a second call.
SIMULATED = {
    "5,000 x 12": ((12, 5000, 12), "fit", 0.5, None),
    "5,000 top-5 lists of 12": ((12, 5000, 12, "last", 5), "fit", 0.5, None),
    "800 judges rank 3 of 10": ((10, 800, 8, "unknown", 3), "fit", 0.5, 0.05),
    "800 judges rank 4 of 12": ((12, 800, 10, "unknown", 4), "fit", 0.5, None),
    "4 judges of 12 items, sampled": ((12, 4, 20), "fit", 4, None),
    "40 top-4 lists of 14, sampled": ((14, 40, 40, "last", 4), "fit", 1.5, None),
    "5,000 x 10, three clusters": ((10, 5000, 12, None, 0, 3), "mixture", 2, None),
    "5,000 x 10, `select_mixture` over 1 to 5": ((10, 5000, 12, None, 0, 3), "select", 3, None),
    "5,000 top-10 lists of 100": ((100, 5000, 100, "last", 10), "fit", 4, 0.5),
    "1,000 x 500": ((500, 1000, 500), "fit", 8, None),
    "5,000 judges rank 10 of 100": ((100, 5000, 100, "unknown", 10), "fit", 4, None),
}
# The cases whose first call is also timed with polarisation.
POLARIZED = (
    "sports/ranks.csv",
    "apa/apa_all.csv",
    "preflib/00001-00000002.soi",
    "breast_tcga/ranks.csv",
    "5,000 x 12",
    "1,000 x 500",
)
CALLS = {
    "fit": aj.fit,
    "mixture": lambda data: aj.fit_mixture(data, 3),
    "two clusters": lambda data: aj.fit_mixture(data, 2),
    "select": aj.select_mixture,
    "polarized": lambda data: aj.fit(data, polarization=True),
}


def _child(path, unranked, call, is_warm_wanted):
    """Runs in the fresh process."""
    unranked, seconds = unranked or None, []
    warnings.simplefilter("ignore")
    for _ in range(2 if is_warm_wanted else 1):
        start = time.perf_counter()
        if path.endswith(".npy"):
            data = aj.Rankings.from_ranks(np.load(path), unranked=unranked)
        else:
            data = aj.read(path, unranked=unranked)
        result = CALLS[call](data)
        repr(result)
        seconds.append(time.perf_counter() - start)
    best = getattr(result, "best", result)
    # A fit must converge, and one population must agree with the mean ranks.
    is_right = best.converged and (call != "fit" or np.corrcoef(best.theta, data.mean_ranks().fillna(0))[0, 1] > 0.3)
    print(json.dumps([seconds[0], seconds[-1], bool(is_right), getattr(best, "n_clusters", 1)]))


def _fresh(*arguments):
    command = [sys.executable, "-m", "benchmarks.first_call", *(str(part or "") for part in arguments)]
    environment = {name: value for name, value in os.environ.items() if "JAX_COMPILATION" not in name}
    done = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, check=True)
    return json.loads(done.stdout)


def _cases(folder, scratch):
    """Each case's file, meaning of a blank, call and bounds."""
    cases = {}
    for number, (name, (shape, call, *bounds)) in enumerate(SIMULATED.items()):
        np.save(path := scratch / f"{number}.npy", _simulated(*shape))
        cases[name] = (path, shape[3] if len(shape) > 3 else None, call, *bounds)
    if folder:
        cases |= {name: (folder / name, own[0], "fit", own[1], None) for name, own in FILES.items()}
        # The first two columns name the jury and the juror.
        jurors = np.genfromtxt(folder / "eurovision/final_2018.csv", delimiter=",", skip_header=1, max_rows=5)[:, 2:]
        np.save(path := scratch / "jurors.npy", jurors)
        cases["eurovision/final_2018.csv, the first five jurors"] = (path, "unknown", "fit", 1.5, None)
        cases["apa/apa_all.csv, three clusters"] = (folder / "apa/apa_all.csv", "last", "mixture", 2, None)
        cases["breast_tcga/ranks.csv, two clusters"] = (folder / "breast_tcga/ranks.csv", None, "two clusters", 8, None)
    return cases | {
        f"{name}, polarised": (*cases[name][:2], "polarized", None, None) for name in POLARIZED if name in cases
    }


def run():
    # Imported here, so that the fresh processes do not load JAX with it.
    from benchmarks.measure import Runs, at_most, data_folder, import_seconds, require, row

    units, found = [], {}
    with tempfile.TemporaryDirectory() as scratch:
        cases = _cases(data_folder(), Path(scratch))
        for _ in range(REPEATS):
            for number, (name, (path, unranked, call, _, warm_bound)) in enumerate(cases.items()):
                first, warm, is_right, n_clusters = _fresh(path, unranked, call, warm_bound)
                require(is_right and (call != "select" or n_clusters == 3), f"{name}: the fit is wrong")
                found.setdefault(name, []).append((first, warm))
                units += [import_seconds()] if number % 12 == 0 else []
    unit, lines = np.median(units), [row("U", Runs(units), "s")]
    for name, (*_, call, bound, warm_bound) in cases.items():
        first, warm = map(Runs, np.transpose(found[name]))
        if call == "polarized":
            plain = Runs(np.transpose(found[name.removesuffix(", polarised")])[0])
            lines.append(at_most(f"{name}, over the plain fit", first / plain, "x", 2, f"{first:.2f} s"))
        else:
            lines.append(at_most(name, first / unit, "U", bound, f"{first:.2f} s"))
        if warm_bound:
            lines.append(at_most(f"{name}, warm", warm / unit, "U", warm_bound, f"{warm:.2f} s"))
    return lines


if __name__ == "__main__":
    _child(*sys.argv[1:])
