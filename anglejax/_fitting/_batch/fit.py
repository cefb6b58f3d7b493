"""Fit many data sets."""

from typing import Any

from anglejax._errors import InputError
from anglejax._fitting._batch import memory, sources
from anglejax._fitting._batch.ledger import Ledger
from anglejax._fitting._batch.mixtures import fit_mixtures
from anglejax._fitting._batch.populations import fit_populations
from anglejax._fitting._fit import check_settings
from anglejax._fitting._mixture import check_request
from anglejax._results import Batch, Prior
from anglejax._runtime import as_mesh, check_choice, check_count, check_flag, on_host, progress_bar, tail_chances

_METHODS = ("auto", "mle", "vi", "vi-published", "quadrature")


def fit_many(
    datasets: Any = None,
    n_clusters: int | None = None,
    method: str = "auto",
    normalizer: str = "auto",
    prior: Prior | None = None,
    seed: int = 0,
    *,
    ranks: Any = None,
    items: Any = None,
    unranked: str | None = None,
    level: float = 0.9,
    uncertainty: str | None = None,
    dtype: Any = None,
    chunk_size: int | None = None,
    devices: Any = None,
    progress: bool | None = None,
    polarization: bool = False,
    **options: Any,
) -> Batch:
    """Fit each data set as `fit` would, or as `fit_mixture` would if `n_clusters` is given.

    On a CPU, "auto" and "mle" run in NumPy and compile nothing. With `devices`, or where JAX's default device is an
    accelerator, the same solvers run compiled.

    Args:
        datasets: A list or dict of `Rankings`, which may differ in judges and items, and be incomplete.
        n_clusters: The number of clusters of each data set's mixture. Without it each data set is one population.
        method: "auto", "mle", "vi", "vi-published" or, without `n_clusters`, "quadrature". `fit` explains them.
        normalizer: How to compute the constant that makes probabilities sum to 1: "auto", "exact", "sinkhorn" or
            "sphere", as in `fit`.
        prior: A `Prior`, for every data set. The default is weak.
        seed: The seed of the random numbers. The same seed gives the same result.
        ranks: In place of `datasets`, a (data sets, judges, items) array, 1 = best. It may be memory-mapped.
        items: The names of the items of `ranks`.
        unranked: What a blank in `ranks` means: "last", "unknown" or "gaps", as in `Rankings`.
        level: The probability that each interval in `Batch.summary` holds the true value.
        uncertainty: "robust" intervals allow for judges who depart from the model, and are the default for "auto" and
            "mle". "model" intervals assume that the judges follow it, and are all that the other methods give.
        dtype: The precision of compiled fits, "float64" or "float32". The default is float64 if the device has it.
            NumPy always computes in float64.
        chunk_size: The most data sets that a device or a thread fits at once.
        devices: A list of JAX devices, or a mesh, to split each chunk over.
        progress: Whether to show a progress bar. By default one appears after a few seconds.
        polarization: Whether each item also gets a parameter for how far it divides the judges, as in `fit`. Without
            `n_clusters` the data sets are then fitted one at a time.
        **options: Further settings of each fit.

            - `refine` (method "auto" without `n_clusters`): False never samples. Data sets with very few or nearly
              unanimous judges are otherwise sampled one at a time, which is slow.
            - `restarts`, `max_steps`, `init` (with `n_clusters`): as in `fit_mixture`.

    Returns:
        A `Batch`. A data set that has no estimate, or that `fit` would warn about, gets a note in its summary, and one
        `AngleWarning` covers them all.

    Raises:
        InputError: If an argument or a data set is invalid, or the request cannot fit in memory. The message names the
            data set.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.datasets.load_example()
        >>> aj.fit_many({"first": data[:100], "second": data[100:]}).converged
        array([ True,  True])
    """
    check_choice("method", method, _METHODS)
    chances, mesh = tail_chances(level), as_mesh(devices)
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    shared = (
        method,
        normalizer,
        prior,
        seed,
        dtype,
        options | {"uncertainty": uncertainty, "polarization": polarization},
    )
    request = None if n_clusters is None else check_request(n_clusters, *shared)
    settings = check_settings(*shared) if request is None else request.settings
    check_flag("refine", options.get("refine", True))
    if (datasets is None) == (ranks is None) or (ranks is None and (items is not None or unranked is not None)):
        raise InputError("Give either datasets (a list or dict of Rankings), or ranks= with its items= and unranked=.")
    if ranks is None:
        given, sums = sources.from_collection(datasets), None
    else:
        memory.check_output((ranks := sources.check_array(ranks)).shape, n_clusters, settings.polarization)
    with on_host(), progress_bar(progress, len(given.keys) if ranks is None else len(ranks), "data sets") as bar:
        if ranks is not None:
            given, sums = sources.from_array(ranks, items, unranked)
        ledger = Ledger(given, settings, level, n_clusters)
        if request is None:
            fit_populations(ledger, sums, chances, chunk_size, mesh, bar)
        else:
            fit_mixtures(ledger, request, chunk_size, mesh, bar)
    return ledger.close()
