"""Read rankings from a file or a data frame."""

from collections.abc import Iterable
from typing import Any

from anglejax._data import Rankings, as_names
from anglejax._errors import InputError, warn
from anglejax._io._expression import in_memory, is_h5ad_path, matrix_in, read_expression
from anglejax._io._formats import read_content, read_sheet
from anglejax._io._options import Log, Options
from anglejax._io._plausible import check_plausible
from anglejax._io._report import make_report
from anglejax._io.tables._doubts import non_answers
from anglejax._io.tables._frames import as_frame, frame_sheet, in_frame_order
from anglejax._io.tables._source import load_bytes, source_name


def read(
    source: Any = None,
    layout: str | None = None,
    unranked: str | None = None,
    columns: Any = None,
    weights: Any = None,
    *,
    id_column: str | int | None = None,
    items: Any = None,
    items_in_rows: bool | None = None,
    higher_is_better: bool | None = None,
    blanks: Any = (),
    header: bool | None = None,
    skip_rows: int = 0,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    judges: Any = None,
    weight_kind: str = "count",
    repeats: str = "error",
    skips: str = "error",
    overvotes: str = "error",
    path: Any = None,
) -> Rankings:
    """Read rankings from a file or a data frame. Print the result's `report` to see how it was understood.

    The formats are CSV, TSV, Excel (.xlsx), Parquet, Stata, SPSS, PrefLib, BLT and ABIF, and for gene expression
    Matrix Market (.mtx, with any lists of genes and barcodes that 10x puts beside it) and .h5ad. Exports of the common
    survey tools, cast vote records and race results are recognised by their headings. Options left as None are worked
    out from the data. If the data could be read in two ways, the error names the option that decides.

    Args:
        source: A path or an open file, which may be gzipped; a pandas, polars or Arrow table; a folder of 10x's files;
            or an AnnData or a SciPy sparse matrix.
        layout: "ranks" or "scores" (a column for each item), "orderings" (a column for each place, or one cell such as
            ``A > B = C``), "long" (lines of judge, item, rank), "pairs" (a winner and a loser, or two contestants and
            an outcome) or "best-worst".
        unranked: What a blank means: "last" (below all the ranked items), "unknown" (the item was not considered) or
            "gaps" (it is in one of the places left free). `Rankings` gives examples.
        columns: Headings, positions from 0, a range such as "9-14" (both ends included) or words from the question. For
            "long": the judge, any further keys, the item and the rank. For "pairs": the winner and the loser, or the
            two contestants and then the outcome or their two scores. For "best-worst": the best, the worst and any
            columns of the items offered.
        weights: A column of counts, a number for each row, or False to look for no such column.
        id_column: The column that names each row, which becomes `Rankings.index`, or False to look for none.
        items: All the items, in the order wanted. Names the columns of a file that has no header.
        items_in_rows: True if each row is an item and each column a judge, as in an expression matrix.
        higher_is_better: For scores: False if lower is better, as with times. The default is True.
        blanks: Further marks for "not ranked", such as ``[0, 99]``.
        header: Whether the table has a header.
        skip_rows: How many lines at the top to ignore.
        sheet: The name of an Excel sheet, or its position from 0.
        encoding: The text's encoding, such as "cp1251".
        delimiter: The character between cells.
        decimal: "." or ",".
        judges: The column that says who gave each row, a label for each row, or False to look for no such column.
            Robust intervals and tests count the rows with one label as one judge.
        weight_kind: "count" if a weight of 3 stands for three judges, or "survey" for sampling weights.
        repeats: For a ballot that names an item twice: "error", or "first" to keep the first mention.
        skips: For a choice after an empty place: "error", "close" to move it up, or "stop" to end the ballot.
        overvotes: For several marks in one place: "error", "tie", "skip" to leave out the place, or "stop".
        path: Another name for `source`.

    Returns:
        The rankings. Their `report` has the first rows in words, the columns used, and whatever was skipped or changed.

    Raises:
        InputError: If the file cannot be opened, or the data are damaged, could be read in two ways, or do not look
            like rankings.
        ImportError: If the format needs a package that is not installed.

    Examples:
        >>> import anglejax as aj
        >>> from io import StringIO
        >>> aj.read(StringIO("count,ballot\\n3,tea > coffee = milk\\n1,milk > tea > coffee\\n")).to_frame()
           coffee  milk  tea
        0     2.5   2.5  1.0
        1     3.0   1.0  2.0
    """
    blanks = [blanks] if isinstance(blanks, str) or not isinstance(blanks, Iterable) else blanks
    options = Options(
        layout=layout,
        unranked=unranked,
        columns=columns,
        weights=weights,
        id_column=id_column,
        items=None if items is None else as_names(items),
        items_in_rows=items_in_rows,
        higher_is_better=higher_is_better,
        blanks=tuple(map(str, blanks)),
        header=header,
        skip_rows=skip_rows,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        judges=judges,
        weight_kind=weight_kind,
        repeats=repeats,
        skips=skips,
        overvotes=overvotes,
    )
    if (source is None) == (path is None):
        raise InputError("read takes one source: a path, an open file or a data frame.")
    source, log = matrix_in(path if source is None else source), Log()
    frame = None if in_memory(source) else as_frame(source)
    name = "the table" if frame is not None else "the matrix" if in_memory(source) else source_name(source)
    content = b"" if frame is not None or in_memory(source) or is_h5ad_path(source) else load_bytes(source)
    try:
        if (reading := read_expression(source, content, options, log)) is None:
            if frame is None:
                reading = read_content(name, content, options, log)
            else:
                reading = read_sheet(frame_sheet(frame, options, log), in_frame_order(options, frame), log)
            check_plausible(reading, options)
        data = reading.data if options.items is None else reading.data.reorder(options.items)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    if reading.names_in_cells and options.items is None:
        log.cautions += non_answers(data.items)
    for caution in log.cautions:
        warn(f"{name}: {caution}")
    return data._replace(report=make_report(name, reading.layout, data, log))
