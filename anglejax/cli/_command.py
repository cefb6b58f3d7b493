"""Check the arguments, read, run a command and print."""

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from anglejax._data import Rankings, wording
from anglejax._errors import AngleWarning, InputError
from anglejax._io import read
from anglejax._runtime import optional_module
from anglejax.cli._flags import READING, build_parser, with_flags
from anglejax.cli._output import plain, reading_record


def _check_settings(given: argparse.Namespace) -> None:
    if not 0 < given.level < 1:
        raise InputError(f"--level must lie between 0 and 1, such as 0.9, not {given.level:g}.")
    if given.clusters not in (None, "auto") and not given.clusters.isdecimal():
        raise InputError(f"--clusters takes a whole number or auto, not {given.clusters!r}.")
    if given.clusters not in (None, "auto") and int(given.clusters) < 1:
        raise InputError("--clusters must be 1 or more.")
    if given.clusters is not None and given.agreement_test:
        raise InputError("--agreement-test is for one population: clusters are chosen to agree. Leave out --clusters.")
    for name in ("clusters", "id_column", "agreement_test", "check") if given.groups is not None else ():
        if vars(given).get(name):
            raise InputError(f"--groups cannot be combined with --{name.replace('_', '-')}. Run them separately.")
    _check_individuals(given)


def _check_individuals(given: argparse.Namespace) -> None:
    if given.pool and given.groups is None:
        raise InputError("--pool needs --groups, to name the column of the groups to pool.")
    if given.scores is not None and not (given.individuals or given.pool):
        raise InputError("--scores writes each judge's or group's own scores, so it needs --individuals or --pool.")
    if given.intervals and given.scores is None:
        raise InputError("--intervals adds columns to the file of --scores. Name that file.")
    others = "clusters groups polarization method normalizer uncertainty rank_intervals differences agreement_test"
    for name in others.split() if given.individuals else ():
        if vars(given)[name] not in (None, False, "model") and (name == "clusters" or vars(given)[name] != "auto"):
            raise InputError(f"--individuals cannot be combined with --{name.replace('_', '-')}. Leave one out.")


def _check_outputs(given: argparse.Namespace) -> None:
    """Refuse before the work what would fail, or destroy a file, after it."""
    taken = [Path(given.file).expanduser().resolve()] if "file" in given else []
    for flag in ("--plot", "--save", "--output", "--scores"):
        name = vars(given).get(flag[2:])
        if name is None:
            continue
        path = Path(name).expanduser().resolve()
        if path in taken:
            raise InputError(f"{flag} would overwrite {name}, which this command uses. Give another name.")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"{flag} cannot write {name!r}. Name a file in a folder that you can write to.")
        taken.append(path)
    if vars(given).get("plot") is not None:
        if Path(given.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--plot needs a name that ends in .png, .pdf or .svg, not {given.plot!r}.")
        optional_module("matplotlib", "plot", "--plot").use("Agg")


def _read(given: argparse.Namespace) -> Rankings:
    if given.command == "example":
        from anglejax.datasets import load_example

        return load_example()
    options = {name: value for name, value in vars(given).items() if name in READING}
    for name in ("items", "blanks"):
        if len(options.get(name, ())) == 1:
            options[name] = options[name][0].split(",")
    if vars(given).get("groups") is None:
        return read(given.file, **options)
    # The groups come in as the rows' labels, which are meant to repeat.
    try:
        data = read(given.file, **options | {"id_column": given.groups})
    except InputError as error:
        raise InputError(str(error).replace("id_column=", "--groups ")) from None
    if (is_blank := data.index.astype(str).str.casefold().isin(["", *wording.BLANK_MARKS - {"none"}])).any():
        raise InputError(
            f"{is_blank.sum():,} rankings have no value of --groups {given.groups}. Give them a label, such as "
            "'unknown', or remove their rows."
        )
    if data.index.is_unique:
        raise InputError(f"No two rankings share a value of --groups {given.groups}. Name a column of group labels.")
    assert data.report is not None
    notes = tuple(note for note in data.report.notes if not note.startswith("The labels repeat"))
    return data._replace(report=replace(data.report, notes=notes))


def _show_reading(data: Rankings, given: argparse.Namespace) -> str | dict[str, Any]:
    if given.output is not None:
        data.to_csv(given.output)
    if given.json:
        return reading_record(data)
    needs_meaning = data.has_blanks and not data._is_pairs
    again = f" Read it with --unranked {data.unranked}." if needs_meaning else ""
    return repr(data.report) + ("" if given.output is None else f"\nWrote {given.output}.{again}")


def _run(given: argparse.Namespace, owns_process: bool) -> tuple[str, list[str]]:
    """What to print, and the warnings."""
    if given.command != "read":
        _check_settings(given)
    _check_outputs(given)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AngleWarning)
        data = _read(given)
        if given.command == "read":
            output = _show_reading(data, given)
        else:
            from anglejax.cli._fit import run_fit  # `anglejax read` needs none of the numerical code.

            output = run_fit(data, given, owns_process)
    cautions = list(dict.fromkeys(with_flags(str(warning.message)) for warning in caught))
    return output if isinstance(output, str) else json.dumps(plain(output | {"warnings": cautions})), cautions


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``anglejax`` command.

    Args:
        argv: The words after the command's name. The default is those of this process.

    Returns:
        The exit status: 0, 2 for bad input, which is reported on standard error, or 130 after Ctrl-C.

    Examples:
        >>> from anglejax.cli import main
        >>> main(["fit", "no such file.csv"])
        2
    """
    try:
        output, cautions = _run(build_parser().parse_args(argv), owns_process=argv is None)
    except (InputError, OSError, ImportError) as error:
        is_of_file = isinstance(error, OSError) and error.filename and error.strerror
        message = f"{error.filename}: {error.strerror}." if is_of_file else with_flags(str(error))  # type: ignore[union-attr]
        print(f"anglejax: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    for caution in cautions:
        print(f"anglejax: warning: {caution}", file=sys.stderr)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(output, flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
