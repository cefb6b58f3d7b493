"""How much covariance to estimate, and how finely to integrate."""

# The covariance is free with up to this many items, or with at least this many judges for each item. Otherwise it has a
# factor for every so many judges.
FREE_COVARIANCE_ITEMS, JUDGES_PER_ITEM, JUDGES_PER_FACTOR = 20, 5, 10
# With few tasks for each judge, the quadrature's errors decide the population's spread, and they add up over the
# judges. So the rules are the finest whose pass works through the first number of cells for each judge, up to the
# second, which is a tenth of a second; both are divided by a judge's tasks. Each distinct judge may always have the
# third.
QUADRATURE_CELLS = 1e4, 4e6, 1000
# A fit warns before it starts if a pass works through this many cells. Some thirty passes then take this many minutes.
SLOW_PASS_CELLS, SLOW_FIT_MINUTES = 3e8, 5
# Each distinct judge has a t x t covariance, and a fit holds about four copies. This many floats make those 8 GB.
MOST_COVARIANCE_CELLS = 2.5e8


def factors_for(n_items: int, n_judges: float) -> int:
    is_free = n_items <= FREE_COVARIANCE_ITEMS or n_judges >= JUDGES_PER_ITEM * n_items
    return n_items if is_free else max(1, int(n_judges // JUDGES_PER_FACTOR))


def quadrature_cells(n_judges: float, n_distinct: int, n_tasks: int) -> float:
    by_judge, most, by_distinct = QUADRATURE_CELLS
    return max(min(by_judge * n_judges, most) * n_distinct / n_tasks, by_distinct * n_distinct)
