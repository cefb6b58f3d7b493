"""What a file turned out to hold."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class ReadReport:
    """What `read` found. Print it to check that a file was understood."""

    source: str
    layout: str
    n_rows: int
    n_judges: float
    n_items: int
    rows_with_blanks: int
    rows_with_ties: int
    unranked: str | None
    skipped_rows: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
