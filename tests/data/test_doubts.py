"""Files that read without fault, but were probably meant otherwise."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

import anglejax as aj

ITEMS = ["Price", "Taste", "Brand", "Size", "Colour"]
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.permuted(np.tile(np.arange(1, 6), (40, 1)), axis=1), columns=ITEMS)


def read(table, **options):
    return aj.read(StringIO(table.to_csv(index=False)), **options)


@pytest.mark.parametrize("kept", [5, 3])
def test_a_coded_answer_beside_the_ranks_warns(kept):
    table = TABLE.where(kept >= TABLE).assign(gender=np.arange(40) % 2 + 1)
    with pytest.warns(aj.AngleWarning, match="Read 'gender' as an item"):
        read(table, unranked="last")
    assert read(table, unranked="last", columns=list(table)).n_items == 6


def test_true_ties_do_not_warn():
    assert read(TABLE.replace(5, 4)).has_ties


@pytest.mark.parametrize("weights", [np.linspace(500, 3000, 40), np.full(40, 1 / 40)])
def test_survey_weights_far_from_one_warn_unless_asked_for(weights):
    with pytest.warns(aj.AngleWarning, match="make 40 rows count as"):
        read(TABLE.assign(weight=weights))
    assert read(TABLE.assign(weight=weights), weights="weight").n_judges == pytest.approx(weights.sum())
    assert read(TABLE.assign(weight=np.linspace(0.3, 1.7, 40))).n_judges == pytest.approx(40)


def test_a_misspelt_item_warns_and_a_rare_one_of_a_series_does_not():
    def ballots(common, rare):
        return pd.DataFrame({"ballot": [f"{common} > Taste", f"Taste > {common}"] * 10 + [f"{rare} > Taste"]})

    with pytest.warns(aj.AngleWarning, match="'Prcie' as an item of its own, though it looks like 'Price'"):
        read(ballots("Price", "Prcie"), unranked="last")
    for pair in ("Option A", "Option B"), ("Brand 1", "Brand 12"):
        assert read(ballots(*pair), unranked="last").n_items == 3


@pytest.mark.parametrize(
    ("table", "mend"),
    [
        (TABLE.set_axis([f"judge {n}" for n in range(40)]).T.reset_index(names="Aspect"), "items_in_rows=True"),
        (TABLE.assign(Age=np.arange(20, 60)), "columns="),
        (TABLE.replace({1: 3, 2: 5}), "higher_is_better=False only if low is best"),
    ],
)
def test_ranks_at_fault_name_the_other_readings(table, mend):
    with pytest.raises(aj.InputError, match=mend):
        read(table)
