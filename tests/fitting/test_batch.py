import itertools
import warnings

import jax
import numpy as np
import pytest
import reference
import simulated

import anglejax as aj
from anglejax._fitting._batch import device, mixtures, populations
from anglejax._fitting._fit import fit_with
from anglejax._fitting._mixture import _assembly

SETS = [simulated.population(60, seed, simulated.ETA / 2) for seed in range(7)]
RANKS = np.array([data.ranks for data in SETS])
ON_DEVICE = {"devices": jax.devices()[:1]}


@pytest.fixture
def alone(monkeypatch):
    """The data sets that a batch has handed to `fit`, in place of stacking them."""
    seen = []

    def watched(data, settings):
        seen.append(data)
        return fit_with(data, settings)

    monkeypatch.setattr(populations, "fit_with", watched)
    return seen


def with_warnings(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


def assert_equal_to_single_fits(batch, datasets, tolerance=1e-6, **options):
    table = batch.summary()
    for number, data in enumerate(datasets):
        fit, notes = with_warnings(aj.fit, data, **options)
        np.testing.assert_allclose(batch.theta[number], fit.theta, atol=tolerance / 10)
        np.testing.assert_allclose(batch.eta[number], fit.eta, atol=tolerance)
        assert batch.kappa[number] == pytest.approx(fit.kappa, rel=tolerance / 10)
        bounds = table.iloc[number][["kappa_lower", "kappa_upper"]].astype(float)
        # A variational fit reads its Gamma's quantiles off a grid, whereas a batch has them exactly.
        np.testing.assert_allclose(bounds, fit.kappa_interval(), rtol=2e-3 if fit.variational else 10 * tolerance)
        assert table["notes"].iloc[number] == notes


def noisy(n_judges, n_items, seed, top=None):
    rng = np.random.default_rng(seed)
    ranks = aj.Rankings.from_scores(rng.normal(size=n_items) + 2 * rng.normal(size=(n_judges, n_items))).ranks
    return aj.Rankings.from_ranks(np.where(ranks > (top or n_items), np.nan, ranks), unranked=top and "last")


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("auto", "mle", "vi", "vi-published", "quadrature")),
        {"method": "mle", "normalizer": "sphere"},
        {"uncertainty": "model"},
        {"prior": aj.Prior(2, 0.5, dict(zip("EDCBA", [1, 3, 2, 5, 4], strict=True)), 10)},
    ],
    ids=str,
)
def test_an_array_equals_single_fits(options, alone):
    batch = aj.fit_many(ranks=RANKS, items=simulated.ITEMS, chunk_size=4, **options)
    assert batch.converged.all()
    assert not alone
    assert_equal_to_single_fits(batch, SETS, **options)


@pytest.mark.parametrize("method", ["auto", "mle"])
def test_compiled_fits_equal_single_fits(method, alone):
    batch = aj.fit_many(ranks=RANKS, items=simulated.ITEMS, method=method, chunk_size=4, **ON_DEVICE)
    assert not alone
    assert_equal_to_single_fits(batch, SETS, method=method)


@pytest.mark.parametrize(
    ("unranked", "tie_chance", "method"), [("last", 0.2, "auto"), ("unknown", 0, "mle"), ("gaps", 0, "auto")]
)
def test_compiled_fits_of_incomplete_rows_equal_single_fits(unranked, tie_chance, method, alone):
    """The methods share the code for the rows, and for subsets the default takes far longer to compile."""
    datasets = [simulated.population(n, n, unranked=unranked, tie_chance=tie_chance) for n in (1000, 1100, 1200)]
    datasets[1] = aj.Rankings.concat([datasets[1], SETS[0]])
    batch, _ = with_warnings(aj.fit_many, datasets, method=method, **ON_DEVICE)
    assert not alone
    assert_equal_to_single_fits(batch, datasets, method=method)


@pytest.mark.parametrize("method", ["auto", "mle"])
def test_ties_and_top_k_lists_are_stacked_and_other_rows_go_alone(method, alone):
    top = [simulated.population(n, n, unranked="last", kept=kept) for n, kept in ((300, 2), (400, 3))]
    stacked = [*top, simulated.population(tie_chance=0.3), aj.Rankings.concat([top[0], SETS[0]])]
    others = [simulated.population(unranked=unranked) for unranked in ("unknown", "gaps")]
    others += [noisy(900, 8, 0, top=6), noisy(60, 70, 0)]  # Too many distinct rows, and too many items.
    batch, _ = with_warnings(aj.fit_many, stacked + others, method=method)
    assert set(map(id, alone)) == set(map(id, others))
    assert_equal_to_single_fits(batch, stacked + others, method=method)


@pytest.mark.parametrize("where", [{}, ON_DEVICE], ids=["host", "device"])
def test_stacks_under_sinkhorn_agree_with_single_fits(where, alone):
    """A chunk shares one number of nodes, so its answers are equal only to the accuracy of the nodes."""
    datasets = [noisy(100, 20, seed) for seed in range(4)]
    batch = aj.fit_many(datasets, **where)
    assert not alone
    assert_equal_to_single_fits(batch, datasets, 1e-3)


@pytest.mark.parametrize("refine", [True, False])
def test_data_sets_of_different_sizes_and_kinds_get_the_answers_and_warnings_of_single_fits(refine):
    three = aj.Rankings.from_ranks(reference.all_rankings(3), weights=[60, 30, 25, 8, 6, 3])
    top = [simulated.population(n, n, unranked="last") for n in (300, 400)]
    led = [data[data.ranks[:, 0] == 1] for data in (simulated.population(), top[0])]
    cancelled = aj.Rankings.from_ranks([[1, 2, 3], [3, 2, 1]], weights=[20, 20])
    datasets = dict(enumerate([SETS[0], *top, *led, three, SETS[1][:3], cancelled, *SETS[2:5]], start=100))
    with pytest.warns(aj.AngleWarning, match=r"data sets need care \(103, 104, (106, )?107\)"):
        batch = aj.fit_many(datasets, chunk_size=4, refine=refine)
    assert_equal_to_single_fits(batch, datasets.values(), refine=refine)
    assert batch[105].items == three.items
    np.testing.assert_array_equal(batch.log_prob({100: SETS[1]})[100], aj.fit(SETS[0]).log_prob(SETS[1]))


def test_a_data_set_too_large_for_one_short_call_stays_on_the_host(alone):
    ranks = np.where(np.arange(10) == np.arange(1100)[:, None] % 10, np.nan, noisy(1100, 10, 0).ranks)
    data = aj.Rankings.from_ranks(ranks, unranked="unknown")
    assert aj.fit_many([data], **ON_DEVICE).converged.all()
    assert len(alone) == 1


def test_an_array_may_hold_ties_and_blanks():
    ranks = with_row([1, 2, np.nan, np.nan, np.nan])
    ranks[1, 0] = [1.5, 1.5, 3, 4, 5]
    datasets = [aj.Rankings.from_ranks(own, unranked="last") for own in ranks]
    assert_equal_to_single_fits(aj.fit_many(ranks=ranks, unranked="last"), datasets)


def test_mixtures_equal_single_fits():
    datasets = [simulated.clusters(seed=seed)[0] for seed in range(2)]
    batch = aj.fit_many(datasets, n_clusters=3)
    assert batch.theta.shape == (2, 3, 5)
    np.testing.assert_allclose(batch.weights[1], aj.fit_mixture(datasets[1], 3).weights)
    assert batch.summary().loc[(1, 0), "weight"] == batch[1].weights[0]


def test_stacked_mixtures_equal_single_fits_whatever_their_company(monkeypatch):
    """The last chunk of two is padded. One data set has no estimate, and one is incomplete and so is fitted alone."""
    datasets = {name: simulated.clusters(700 + 100 * seed, seed)[0] for seed, name in enumerate("abc")}
    datasets = {"a": datasets["a"], "one ranking": SETS[0][[0, 0, 0]]} | datasets
    datasets["d"] = simulated.clusters(unranked="last")[0]
    started, fit = [], mixtures.fit_mixture_with
    monkeypatch.setattr(mixtures, "fit_mixture_with", lambda *given: started.append(given[3]) or fit(*given))
    with pytest.warns(aj.AngleWarning, match="one ranking"):
        batch = aj.fit_many(datasets, 3, chunk_size=2, **ON_DEVICE)
    assert list(batch.status) == ["converged", "no estimate", "converged", "converged", "converged"]
    assert "more than the 1 distinct" in batch.summary().loc[("one ranking", 0), "notes"]
    assert sum(points is not None for points in started) == 3
    for name in "abcd":
        single, notes = with_warnings(aj.fit_mixture, datasets[name], 3)
        np.testing.assert_allclose(batch[name].eta, single.eta, atol=1e-3)
        columns = ["weight", "kappa", "kappa_lower", "kappa_upper"]
        np.testing.assert_allclose(batch.summary().loc[name, columns], single.summary()[columns], rtol=1e-3)
        assert batch.summary().loc[(name, 0), "notes"] == notes
        assert name == "d" or len(batch[name].trace) <= 3  # The device has done the work.


def test_a_cluster_whose_posterior_did_not_converge_shows_in_the_status(monkeypatch):
    solve, calls = _assembly.solve_laplace, itertools.count()

    def failing_once(*given):
        run = solve(*given)
        return run._replace(status=aj.inference.Status.STEP_LIMIT) if next(calls) == 4 else run

    monkeypatch.setattr(_assembly, "solve_laplace", failing_once)
    with pytest.warns(aj.AngleWarning, match="Data set 1: The posterior of cluster 1 did not converge"):
        batch = aj.fit_many([simulated.clusters(seed=seed)[0] for seed in range(2)], 3)
    assert list(batch.status) == ["converged", "not converged"]


@pytest.mark.parametrize("method", ["auto", "mle"])
def test_robust_intervals_allow_for_judges_and_survey_weights(method, alone):
    ranks, weights = np.repeat(RANKS[0], 5, axis=0), np.random.default_rng(0).lognormal(size=300)
    datasets = [
        aj.Rankings.from_ranks(ranks),
        aj.Rankings.from_ranks(ranks, judges=np.arange(300) // 5),
        aj.Rankings.from_ranks(ranks, weights=weights, weight_kind="survey"),
        aj.Rankings.from_ranks(ranks, judges=np.arange(300) // 50),
    ]
    with pytest.warns(aj.AngleWarning, match="1 of 4 .* Data set 3: The data amount to only 6 independent"):
        batch = aj.fit_many(datasets, method=method)
    assert not alone
    assert_equal_to_single_fits(batch, datasets, method=method)
    # Five copies of a ranking from one judge tell no more than one does.
    widths = (batch.summary()["kappa_upper"] - batch.summary()["kappa_lower"]).to_numpy()
    assert widths[1] / widths[0] == pytest.approx(5**0.5, rel=0.1)


def test_every_data_set_of_an_array_with_few_judges_is_noted():
    ranks = np.tile([[1, 2, 3], [1, 3, 2], [2, 1, 3], [3, 1, 2], [2, 3, 1], [1, 2, 3]], (3, 1, 1))
    with pytest.warns(aj.AngleWarning, match="3 of 3 .* only 6 independent"):
        batch = aj.fit_many(ranks=ranks, method="mle")
    assert_equal_to_single_fits(batch, map(aj.Rankings.from_ranks, ranks), method="mle")


def test_one_bad_fit_does_not_spoil_the_rest():
    ranks = RANKS.copy()
    ranks[2] = ranks[2, 0]
    with pytest.warns(aj.AngleWarning, match="Data set 2: No maximum"):
        batch = aj.fit_many(ranks=ranks, method="mle", chunk_size=4)
    assert list(batch.status[1:4]) == ["converged", "no estimate", "converged"]
    np.testing.assert_allclose(batch.eta[3], aj.fit(SETS[3], "mle").eta, atol=1e-6)
    with pytest.raises(aj.InputError, match="Data set 2: No maximum"):
        batch[2]


def test_a_missing_key_is_not_taken_for_a_position():
    batch = aj.fit_many({1: SETS[0], 2: SETS[1], 3: SETS[2]}, chunk_size=4)
    with pytest.raises(aj.InputError, match="no data set 0"):
        batch[0]
    assert aj.fit_many({"a": SETS[0], "b": SETS[1], "c": SETS[2]}, chunk_size=4)[-1].kappa == batch[3].kappa


def test_items_in_another_order_are_reported():
    with pytest.warns(aj.AngleWarning, match="Data set 3 has an earlier one's items in another order"):
        aj.fit_many([*SETS[:3], SETS[0].reorder(simulated.ITEMS[::-1])], chunk_size=4)


def test_a_note_on_the_data_does_not_hide_why_there_is_no_estimate():
    unseen = aj.Rankings.from_orderings([["A", "B"], ["B", "A"]], list("ABC"), unranked="last")
    with pytest.warns(aj.AngleWarning, match="No judge ranked 'C'.*No maximum"):
        aj.fit_many([unseen], method="mle")


def test_many_sizes_compile_nothing_new(compilations):
    data = simulated.population(600, eta=simulated.ETA / 2)
    aj.fit_many(SETS, chunk_size=4, **ON_DEVICE)
    with compilations() as count:
        aj.fit_many([data[:n] for n in range(100, 600, 7)], chunk_size=4, **ON_DEVICE)
    assert count == [0]


def test_every_poor_sphere_fit_is_reported():
    datasets = [SETS[0], *(simulated.population(seed=seed, eta=5 * simulated.ETA) for seed in range(6))]
    with pytest.warns(aj.AngleWarning, match="6 of 7 .* Data set 1: The sphere normaliser is a poor"):
        batch = aj.fit_many(datasets, method="vi", chunk_size=4)
    assert_equal_to_single_fits(batch, datasets, method="vi")


def test_an_accelerator_is_used_without_being_asked_for(monkeypatch):
    calls, fit_chunk = [], device.fit_chunk
    monkeypatch.setattr(device, "fit_chunk", lambda *given: calls.append(given) or fit_chunk(*given))
    on_host = aj.fit_many(ranks=RANKS, method="mle")
    assert not calls
    monkeypatch.setattr(populations, "has_accelerator", lambda: True)
    np.testing.assert_allclose(aj.fit_many(ranks=RANKS, method="mle").eta, on_host.eta, atol=1e-6)
    assert len(calls) == 1


@pytest.mark.parametrize("method", ["auto", "mle", "vi"])
def test_a_device_without_float64_never_enters_it(method, monkeypatch, alone):
    counts = np.random.default_rng(0).multinomial(10**6, np.exp(reference.log_probs(simulated.ETA / 2)))
    datasets = [aj.Rankings.from_ranks(reference.all_rankings(5), weights=counts), SETS[0]]
    doubles = [aj.fit(data, method) for data in datasets]
    asked, enable_x64 = [], jax.enable_x64
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "enable_x64", lambda is_on: asked.append(is_on) or enable_x64(is_on))
    batch = aj.fit_many(datasets, method=method, **ON_DEVICE)
    assert "Batch of 2" in repr(batch)
    assert "Consensus" in repr(batch[1])
    assert set(asked) == {False}
    assert not alone
    for double, (_, single) in zip(doubles, batch.summary().iterrows(), strict=True):
        assert single["kappa"] == pytest.approx(double.kappa, rel=1e-3)
        assert single["kappa_upper"] - single["kappa_lower"] == pytest.approx(np.ptp(double.kappa_interval()), rel=0.05)


class LoweredError(Exception):
    """Ends a fit once its program has been lowered, with the program's text."""


def assert_lowers(monkeypatch, module, name, n_static, *arguments, **options):
    kernel = jax.jit(getattr(module, name).__wrapped__, static_argnums=range(n_static))

    def lower(*given):
        raise LoweredError(jax.export.export(kernel, platforms=["cuda", "tpu"])(*given).mlir_module())

    monkeypatch.setattr(module, name, lower)
    with pytest.raises(LoweredError, match="f32>") as caught:
        aj.fit_many(*arguments, dtype="float32", **ON_DEVICE, **options)
    text = str(caught.value)
    assert "f64>" not in text
    assert "callback" not in text


@pytest.mark.parametrize(
    ("method", "data"),
    [
        *((method, SETS[0]) for method in ("auto", "mle", "vi", "vi-published", "quadrature")),
        ("auto", simulated.population(unranked="last", tie_chance=0.2)),
        ("mle", simulated.population(unranked="unknown")),
        ("mle", noisy(30, 80, 0)),
        ("auto", noisy(30, 600, 0)),
    ],
    ids=lambda value: value if isinstance(value, str) else f"{value.n_items} {value.unranked}",
)
def test_float32_kernels_lower_for_cuda_and_tpu(method, data, monkeypatch):
    assert_lowers(monkeypatch, device, "fit_chunk", 2, [data, data], method=method)


def test_the_float32_mixture_kernel_lowers_for_cuda_and_tpu(monkeypatch):
    assert_lowers(monkeypatch, mixtures, "ascend_chunk", 1, [SETS[0]], 2)


def test_a_stream_equals_the_data_in_memory(tmp_path):
    data = simulated.clusters()[0]
    np.save(tmp_path / "ranks.npy", data.ranks.astype(np.int8))
    stream = aj.RankStream(np.load(tmp_path / "ranks.npy", mmap_mode="r"), data.items, chunk_rows=800)
    np.testing.assert_allclose(aj.fit(stream).eta, aj.fit(data).eta)
    assert aj.fit(stream).log_likelihood == pytest.approx(aj.fit(data).log_likelihood)
    streamed, held = aj.fit_mixture(stream, 3, restarts=4), aj.fit_mixture(data, 3)
    np.testing.assert_allclose(streamed.eta, held.eta, atol=1e-3)
    assert streamed.bic == pytest.approx(held.bic)


def with_row(row):
    ranks = RANKS.copy()
    ranks[5, 9] = row
    return ranks


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aj.fit_many(ranks=with_row([0, 1, 2, 3, 4])), "Data set 5: .*9"),
        (lambda: aj.fit_many(ranks=with_row([1, 2, 3, 4, np.nan])), "Data set 5: "),
        (lambda: aj.fit_many(ranks=with_row([1, 2, 3, 4, 261])), "Data set 5: "),
        (lambda: aj.fit_many({"good": SETS[0], "bad": RANKS[0]}), "Data set 'bad' is a ndarray"),
        (lambda: aj.fit_many({"top": simulated.population(unranked="last")}, method="vi"), "Data set 'top': "),
        (lambda: aj.fit_many(RANKS), "as ranks="),
        (lambda: aj.fit_many(SETS, 2, refine=False), "no option 'refine'"),
        (lambda: aj.fit_many(SETS, 2, "quadrature"), "not known"),
        (lambda: aj.fit_many([SETS[0], simulated.population(unranked="last")], 2, "vi"), "Data set 1: "),
        (lambda: aj.fit_many(SETS, refine="no"), "True or False"),
        (lambda: aj.fit_many(SETS, prior=aj.Prior(m0=[1, 2], beta0=1)), "Data set 0: m0 has 2"),
        (lambda: aj.fit_many(SETS, method="vi", uncertainty="robust"), "no robust intervals"),
        (lambda: aj.fit_many([]), "no data sets"),
        (lambda: aj.fit_many(ranks=RANKS[0]), "shape"),
        (lambda: aj.fit_many(SETS, method="nuts"), "not known"),
        (lambda: aj.fit_many(SETS, devices="gpu"), "jax.devices"),
        (lambda: aj.fit_many(ranks=np.broadcast_to(RANKS[0], (10**11, 60, 5))), "Pass slices"),
        (
            lambda: aj.fit_many(
                ranks=np.tile(np.arange(1, 20), (2**16, 1, 1)), normalizer="exact", chunk_size=2**16, **ON_DEVICE
            ),
            "chunk_size=1",
        ),
        (lambda: aj.RankStream(with_row([1, 1, 2, 3, 4])[5]), "Row 9"),
        (lambda: aj.fit(aj.RankStream(RANKS[0])).data, "streamed"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(aj.InputError, match=message):
        call()
