"""Data sets of one shape, stacked so that one call of a solver fits them all."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from anglejax._errors import NoEstimateError
from anglejax._fitting._batch.ledger import Ledger
from anglejax._fitting._fit import prepare_for
from anglejax._fitting._prepare import Prepared, centred_total, prepare
from anglejax._results import hyperparameters
from anglejax._runtime import tick
from anglejax.inference import Hyperparameters


@dataclass(frozen=True)
class Stack:
    """Data sets with one normaliser. The arrays have a row for each, with its items in its own prepared order.

    Attributes:
        numbers: The data sets' positions in the batch.
        model: One of them, which stands for all in the plan.
        prior: Its `m0` has a row for each data set.
        totals, counts: The complete rows' sums of standardised ranks, and their weights.
        members: The data sets themselves, unless they are the complete ones of an array.
    """

    numbers: np.ndarray
    model: Prepared
    prior: Hyperparameters
    orders: np.ndarray
    totals: np.ndarray
    counts: np.ndarray
    members: tuple[Prepared, ...] = ()

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def has_rows(self) -> bool:
        """Whether the data sets have tied or incomplete rows. Either all do or none does."""
        return bool(len(self.model.table))

    @property
    def sizes(self) -> np.ndarray:
        """The weight of all the rows of each data set."""
        return np.array([member.count for member in self.members]) if self.members else self.counts

    def __getitem__(self, part: slice) -> "Stack":
        arrays = {name: getattr(self, name)[part] for name in ("numbers", "orders", "totals", "counts", "members")}
        return replace(self, prior=self.prior._replace(m0=self.prior.m0[part]), **arrays)


def array_stacks(ledger: Ledger, sums: np.ndarray) -> Iterator[Stack]:
    """The complete data sets of an array, from their sums of ranks and with no Python loop over them."""
    sources, settings = ledger.sources, ledger.settings
    numbers = np.delete(np.arange(len(sums)), list(sources.singles))
    if not len(numbers):
        return
    model, orders = prepare(sources[numbers[0]], settings), np.argsort(sums[numbers], axis=1, kind="stable")
    totals = centred_total(np.take_along_axis(sums[numbers], orders, axis=1), model.count)
    prior = hyperparameters(settings.prior, sources.items, np.arange(model.n_items))
    yield Stack(numbers, model, prior._replace(m0=prior.m0[orders]), orders, totals, np.full(len(numbers), model.count))


def single_stacks(ledger: Ledger, shape_of_rows: Callable[[Prepared], Hashable]) -> Iterator[Stack]:
    """The data sets that are held as `Rankings`. One with no maximum likelihood estimate joins no stack.

    Data sets with tied or incomplete rows go together if they have the same `shape_of_rows`.
    """
    groups = defaultdict(list)
    for number, data in ledger.sources.singles.items():
        tick()
        with ledger.noting(number) as notes:
            try:
                prepared = prepare_for(data, ledger.settings)
            except NoEstimateError as error:
                notes.append(str(error))
                continue
            prior = hyperparameters(ledger.settings.prior, data.items, prepared.order)
        shape = (shape_of_rows(prepared),) if len(prepared.table) else ()
        groups[prepared.normalizer, shape].append((number, prepared, prior))
    for group in groups.values():
        numbers, members, priors = zip(*group, strict=True)
        yield Stack(
            np.array(numbers),
            members[0],
            priors[0]._replace(m0=np.array([prior.m0 for prior in priors])),
            np.array([member.order for member in members]),
            np.array([member.complete_total for member in members]),
            np.array([member.complete_count for member in members]),
            members,
        )
