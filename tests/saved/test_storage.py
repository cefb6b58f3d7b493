"""What is saved comes back."""

import dataclasses
import datetime as dt
import json
import tracemalloc
import zipfile
from decimal import Decimal
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from saved.results import AGES, DATA, FIXTURES, SMALL, figures

import anglejax as aj
from anglejax._io.saved import _schema
from anglejax._results import _saving

FOLDER = Path(__file__).parent


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(result):
        result.save(tmp_path / "result")
        return aj.load(tmp_path / "result")

    return save_and_load


@pytest.mark.parametrize(("release", "name"), [(own, name) for own, names in FIXTURES.items() for name in names])
def test_the_fixtures_repeat_their_figures(release, name):
    expected = json.loads((FOLDER / release / "figures.json").read_text())[name]
    result = aj.load(FOLDER / release / f"{name}.anglejax")
    # A copy has lost the saved summary, and works it out again.
    for own in (result, dataclasses.replace(result)):
        np.testing.assert_allclose(figures(own), expected, rtol=1e-4, atol=1e-4)


def test_every_record_has_a_fixture():
    manifests = ""
    for path in (path for release in FIXTURES for path in (FOLDER / release).glob("*.anglejax")):
        with zipfile.ZipFile(path) as archive:
            manifests += archive.read("anglejax.json").decode()
    assert [name for name in _schema.SCHEMA if f'"record": ["{name}"' not in manifests] == []


@pytest.mark.parametrize("name", [*_saving._CLASSES, *_saving._SPHERE_CLASSES])
def test_the_schema_has_every_field_of_its_classes(name):
    assert set(_saving._fields_of(_saving._class_of(name))) == set(_schema.SCHEMA[name])


def test_a_loaded_fit_is_the_same_fit(reloaded):
    fit = aj.fit(aj.Rankings.from_ranks(SMALL.ranks, ["é", "=1+1", 3, "$5", "<b>"]))
    loaded = reloaded(fit)
    assert (loaded.items, loaded.diagnostics, loaded.data) == (fit.items, fit.diagnostics, fit.data)
    assert (repr(loaded), loaded._repr_html_()) == (repr(fit), fit._repr_html_())
    for level in (0.9, 0.5):
        pd.testing.assert_frame_equal(loaded.summary(level), fit.summary(level), check_exact=True)
    np.testing.assert_array_equal(loaded.draws(9)["theta"], fit.draws(9)["theta"])
    np.testing.assert_array_equal(loaded.update(fit.data).eta, fit.update(fit.data).eta)


FOUR = aj.Rankings.from_ranks(SMALL.to_frame().iloc[:, :4].rank(axis=1))
UNANIMOUS = aj.Rankings.from_ranks([[1, 2, 3, 4, 5]] * 5, SMALL.items)
# Results whose fields take other kinds or shapes than the fixtures' do.
VARIANTS = {
    "model intervals": lambda: aj.fit(SMALL, uncertainty="model"),
    "prior by name": lambda: aj.fit(SMALL, prior=aj.Prior(m0=dict(zip("ABCDE", range(5), strict=True)), beta0=1)),
    "sphere mle": lambda: aj.fit(SMALL, "mle", "sphere"),
    "float32": lambda: aj.fit(SMALL, "quadrature", dtype="float32"),
    "cluster": lambda: aj.fit_mixture(DATA, 2).clusters[0],
    "ragged batch": lambda: aj.fit_many([SMALL, FOUR]),
    "batch without an estimate": lambda: aj.fit_many([SMALL, UNANIMOUS], method="mle"),
    "lasso": lambda: aj.fit_regression(SMALL, judge_covariates=AGES, penalty="lasso"),
}


@pytest.mark.filterwarnings("ignore::anglejax.AngleWarning")
@pytest.mark.parametrize("name", VARIANTS)
def test_the_saved_fields_give_the_same_summary(name, reloaded):
    result = VARIANTS[name]()
    recomputed = dataclasses.replace(reloaded(result))
    pd.testing.assert_frame_equal(recomputed.summary(), result.summary(), rtol=1e-10, atol=1e-12)


def test_a_streamed_fit_keeps_its_likelihood(reloaded):
    fit = aj.fit(aj.RankStream(SMALL.ranks))
    assert reloaded(fit).log_likelihood == fit.log_likelihood


def test_the_summary_outlives_a_change_of_simulation(reloaded, monkeypatch):
    fit = aj.fit(SMALL)
    printed, summary, loaded = repr(fit), fit.summary(), reloaded(fit)
    monkeypatch.setattr(type(fit._posterior), "summary_draws", lambda self: self.draws(100, 1))
    assert repr(fit) != printed
    scribbled = loaded.summary()
    scribbled.iloc[:] = 0.0
    for result in (loaded, reloaded(loaded)):
        assert repr(result) == printed
        pd.testing.assert_frame_equal(result.summary(), summary, check_exact=True)


def test_pairs_stay_sparse_and_keep_who_said_what(reloaded):
    generator, n_items, n_rows = np.random.default_rng(0), 5000, 20_000
    winners = generator.integers(n_items, size=n_rows)
    losers = (winners + generator.integers(1, n_items, size=n_rows)) % n_items
    data = aj.Rankings.from_pairs(
        winners,
        losers,
        tied=generator.random(n_rows) < 0.1,
        first=np.minimum(winners, losers),
        items=range(n_items),
        weights=generator.random(n_rows),
        weight_kind="survey",
        judges=[f"judge {number % 70}" for number in range(n_rows)],
    )
    # Saving is under test, so the fit only has to have the right shapes.
    zeros, spread = np.zeros(n_items), aj.inference.Covariance(np.ones(n_items), np.zeros((n_items, 1)))
    posterior = aj.inference.GaussianPosterior(zeros, spread)
    small = reloaded(aj.fit(SMALL, uncertainty="model"))
    fit = dataclasses.replace(small, items=data.items, theta=zeros, eta=zeros, _posterior=posterior, _data=data)
    vars(fit)["_as_saved"] = small._as_saved
    tracemalloc.start()
    loaded = reloaded(fit).data
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n_rows * n_items / 4  # A table of ranks would take 32 times as much.
    assert loaded == data
    assert (loaded._is_pairs, loaded._is_sparse, loaded.weight_kind) == (True, True, "survey")
    np.testing.assert_array_equal(loaded._shown_first, data._shown_first)
    np.testing.assert_array_equal(loaded.judges, data.judges)


PARIS = ZoneInfo("Europe/Paris")
# The clocks go back in this night, so that an hour comes twice.
NIGHT = pd.date_range("2021-10-31", periods=4, freq="h", tz="Europe/Paris")
LABELS = {
    "text": pd.Index(list("abcd")),
    "text as objects": pd.Index(list("abcd"), dtype=object),
    "nullable text": pd.Index(list("abcd"), dtype="string"),
    "nullable integers": pd.Index([1, 2, 3, 2**62 + 1], dtype="Int64"),
    "mixed": pd.Index([1, "1x", 2.5, ("a", 1)], tupleize_cols=False),
    "days": pd.date_range("2020-01-01", periods=4),
    "nanoseconds": pd.DatetimeIndex(np.arange(4).astype("M8[ns]")),
    "seconds far off": pd.DatetimeIndex((10**11 + np.arange(4)).astype("M8[s]")),
    "utc": pd.date_range("2020-01-01", periods=4, tz="UTC"),
    "named zone": NIGHT,
    "offset": NIGHT.tz_convert(dt.timezone(dt.timedelta(hours=5.5))),
    "months": pd.period_range("2020-01", periods=4, freq="M"),
    "fiscal quarters": pd.period_range("2020Q1", periods=4, freq="Q-MAR"),
    "durations": pd.to_timedelta([1, 2, 3, 10**15]),
    "categories": pd.CategoricalIndex(list("abcd"), list("dcba"), ordered=True),
    "categories of dates": pd.CategoricalIndex(NIGHT),
    "intervals": pd.interval_range(0, 4),
    "dates": pd.Index([dt.date(2020, 1, day) for day in (1, 2, 3, 4)]),
    "datetimes": pd.Index([dt.datetime(2021, 10, 31, 2, at, tzinfo=PARIS, fold=1) for at in range(4)], dtype=object),
    "times of day": pd.Index([dt.time(hour, 30) for hour in range(4)]),
    "timedeltas": pd.Index([dt.timedelta(-day, 1, 2) for day in range(4)], dtype=object),
    "others": pd.Index([Decimal("1.10"), UUID(int=7), b"\xff", frozenset({1})]),
}


def assert_same_labels(found, expected):
    """Equal times can differ in their zones or types, so those are compared too."""

    def described(label):
        label = label.item() if isinstance(label, np.integer) else label
        return type(label), str(label), str(getattr(label, "tzinfo", "")), getattr(label, "unit", "")

    assert list(found) == list(expected)
    assert list(map(described, found)) == list(map(described, expected))


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_of_rows_and_judges_come_back_exactly(labels, reloaded):
    nested = pd.MultiIndex.from_product([labels, range(15)], names=["site", 2])
    for index in (labels.rename("who"), nested):
        table = pd.DataFrame(SMALL.ranks[: len(index)], index)
        judges = index.get_level_values(0)
        data = aj.Rankings.from_ranks(table, judges=pd.Series(judges, index, judges.dtype))
        loaded = reloaded(dataclasses.replace(aj.fit(SMALL), items=data.items, _data=data)).data
        pd.testing.assert_index_equal(loaded.index, index, exact=True)
        assert getattr(loaded.index, "freq", None) == getattr(index, "freq", None)
        assert_same_labels(loaded.index.get_level_values(0), index.get_level_values(0))
        assert loaded.judges.dtype == data.judges.dtype
        assert_same_labels(loaded.judges, data.judges)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_of_groups_and_data_sets_come_back_exactly(labels, reloaded):
    groups = aj.fit_groups(SMALL, pd.Series(labels.repeat(15), dtype=labels.dtype))
    loaded = reloaded(groups)
    assert_same_labels(loaded.fits, groups.fits)
    assert [loaded[label].kappa for label in groups.fits] == [fit.kappa for fit in groups.fits.values()]
    batch = aj.fit_many(dict.fromkeys(labels, SMALL))
    loaded = reloaded(batch)
    assert_same_labels(loaded.keys, batch.keys)
    assert repr(loaded) == repr(batch)


def test_groups_cut_from_numbers_are_kept(reloaded):
    groups = aj.fit_groups(SMALL, pd.cut(AGES["age"], [0, 45, 99]))
    assert reloaded(groups)[pd.Interval(0, 45)].kappa == groups[pd.Interval(0, 45)].kappa


def test_a_label_that_cannot_be_saved_is_named(tmp_path):
    with pytest.raises(aj.InputError, match=r"The label 1j is a complex, which cannot be saved"):
        aj.Groups({1j: aj.fit(SMALL)}).save(tmp_path / "groups")
    assert list(tmp_path.iterdir()) == []


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    fit, path = aj.fit(SMALL), tmp_path / "fit"
    fit.save(path)
    before = path.read_bytes()

    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
