"""Default fits over sizes, kinds of row and shapes of eta. tests/sweep.py says what they are compared with."""

import sys
from itertools import product

import numpy as np

from benchmarks.measure import ROOT, at_most, row

sys.path.insert(0, str(ROOT / "tests"))
import sweep

# Each pair lies on the two sides of a threshold in the plan: of the exact normaliser for subsets, for other rows, for
# its table and as a remedy; and of finite differences and sampling.
ITEMS = (3, 6, 10, 11, 12, 13, 16, 17, 19, 20, 30, 64, 65)
# The plan samples below five judges, and often with ten.
JUDGES = (4, 5, 10, 40, 400, 100_000)
CASES_PER_SIZE = 12
REFERENCES = {"posterior": "importance sampling", "exact": "the exact normaliser", "draws": "draws from the model"}


def is_affordable(case):
    """Whether the reference takes no more than some seconds."""
    if case.kind == "complete":
        return case.n <= 400 or case.t <= sweep.EXACT
    if case.t <= sweep.ENUMERATED or (case.t <= 13 and case.kind in ("top", "approval")):
        return True
    return case.n <= (400 if case.t <= sweep.EXACT_BY_ROW else 40)


def cases():
    rng = np.random.default_rng(0)
    for t in ITEMS:
        grid = [
            case for rest in product(JUDGES, sweep.KINDS, sweep.SHAPES) if is_affordable(case := sweep.Case(t, *rest))
        ]
        yield from (grid[number] for number in rng.choice(len(grid), CASES_PER_SIZE, replace=False))
    yield from (sweep.Case(t, 100_000, "complete", shape) for t in (13, 17) for shape in ("strong", "favourite"))
    # Subset rankings in such numbers that the bound clears them only just, or not at all.
    yield from (sweep.Case(11, n, kind, "moderate") for n in (400, 4000) for kind in ("pairs", "subsets"))
    # The two sides of the limit of dense matrices.
    yield from (sweep.Case(t, 40, "complete", shape) for t in (512, 513) for shape in ("moderate", "favourite"))


def rows_for(verdicts):
    yield row("Fits that ended with finite figures", len(verdicts), "", note="A crash would stop the benchmark.")
    trusted = {case: verdict for case, verdict in verdicts.items() if not verdict.is_warned}
    yield row("Fits that warned against their own figures", len(verdicts) - len(trusted), "")
    for name, what in REFERENCES.items():
        errors = {case: verdict.error for case, verdict in trusted.items() if verdict.reference == name}
        worst = max(errors, key=errors.get)
        note = f"{len(errors)} fits; mean {np.mean([*errors.values()]):.2f}; worst at {worst}"
        yield at_most(f"Largest error without a warning, against {what}", errors[worst], "sd", 0.5, note)
    # This distance also holds the sample's own noise and the prior's pull. No interval holds a kappa of exactly 0.
    misses = {case: abs(verdict.from_truth) for case, verdict in trusted.items() if case.shape != "none"}
    worst = max(misses, key=misses.get)
    note = f"{len(misses)} fits; {sum(miss > 3 for miss in misses.values())} beyond 3; worst at {worst}"
    yield row("Largest distance from the true kappa without a warning", misses[worst], "sd", note=note)


def run():
    verdicts = {}
    for case in cases():
        verdicts[case] = sweep.examine(case)
        print(case, verdicts[case], file=sys.stderr, flush=True)
    return list(rows_for(verdicts))
