"""The command's flags, and messages reworded to name them."""

import argparse
import re
import shlex
from typing import Any, NoReturn

import anglejax as aj
from anglejax._errors import InputError

MOST_CLUSTERS = 5
_SWITCH = {"action": argparse.BooleanOptionalAction}
# The options of `read`, under their Python names.
READING: dict[str, dict[str, Any]] = {
    "layout": {"help": "ranks, orderings, scores, long, pairs or best-worst"},
    "unranked": {"help": "what a blank means: last (top-k), unknown (a subset) or gaps (true positions)"},
    "columns": {"nargs": "+", "help": "headings, positions from 0, a range such as 9-14, or a question"},
    "weights": {"metavar": "COLUMN", "help": "the column of counts"},
    "weight_kind": {"help": "count (a weight of 3 is three judges) or survey (sampling weights)"},
    "judges": {
        "metavar": "COLUMN",
        "help": "the column that says who gave each row; one judge is one independent unit",
    },
    "repeats": {"help": "for a ballot that names an item twice: error or first"},
    "skips": {"help": "for a choice after an empty place: error, close or stop"},
    "overvotes": {"help": "for several marks in one place: error, tie, skip or stop"},
    "id_column": {"metavar": "COLUMN", "help": "the column of judges' labels"},
    "items": {"nargs": "+", "help": "all the items; names the columns if there is no header"},
    "items_in_rows": _SWITCH | {"help": "each row is an item and each column a judge"},
    "higher_is_better": _SWITCH | {"help": "for scores; they are unless you say no"},
    "blanks": {"nargs": "+", "help": "more marks for 'not ranked', such as 0 99"},
    "header": _SWITCH | {"help": "whether the table has a header"},
    "skip_rows": {"type": int, "metavar": "N", "help": "lines to ignore at the top"},
    "sheet": {"help": "an Excel sheet's name, or its position from 0"},
    "encoding": {"help": "such as cp1251"},
    "delimiter": {"type": lambda mark: "\t" if mark in ("tab", r"\t") else mark, "help": "a character, or tab"},
    "decimal": {"help": "a point or a comma"},
}
_SPELLED = "|".join([*READING, "method", "normalizer", "seed", "level", "n_clusters", "uncertainty"])
_OPTION = re.compile(rf"""(?<![\w'"])({_SPELLED})=('[^']*'|"[^"]*"|\[[^]]*\]|-?\w+)?""")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def build_parser() -> _Parser:
    parser = _Parser(prog="anglejax", description=aj.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"anglejax {aj.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{fit,read,example}")
    fit = commands.add_parser("fit", help="fit the rankings in a file", allow_abbrev=False)
    example = commands.add_parser("example", help="fit a simulated example", allow_abbrev=False)
    read = commands.add_parser("read", help="show how a file is understood, without fitting", allow_abbrev=False)
    read.add_argument("--output", metavar="CSV", help="write the rankings to this file, as a tidy table")
    read.add_argument("--json", action="store_true", help="print JSON and nothing else")
    for command in (fit, example):
        add = command.add_argument
        add("--clusters", metavar="G|auto", help=f"fit G clusters, or choose among 1 to {MOST_CLUSTERS}")
        add("--polarization", action="store_true", help="also estimate how far each item divides the judges")
        add("--method", default="auto", help="auto, mle, nuts, gibbs, vi, vi-published, quadrature or sir")
        add("--normalizer", default="auto", help="auto, exact, sinkhorn or sphere")
        add("--seed", type=int, default=0, help="seeds the methods that draw random numbers")
        add("--level", type=float, default=0.9, help="the coverage of intervals (default 0.9)")
        add("--uncertainty", help="robust (the default where the method has it) or model")
        add("--rank-intervals", nargs="?", const="single", choices=("single", "simultaneous"), help="of each place")
        add("--differences", nargs="?", const=True, metavar="ITEM", help="between all pairs of scores, or from ITEM's")
        add("--agreement-test", action="store_true", help="test whether the judges agree more than by chance")
        add("--check", action="store_true", help="compare the data with data sets simulated from the fit")
        add("--json", action="store_true", help="print JSON and nothing else")
        add("--plot", metavar="PNG", help="draw the scores to this file (.png, .pdf or .svg)")
        add("--save", metavar="PATH", help="keep the result, for anglejax.load")
    fit.add_argument("--groups", metavar="COLUMN", help="fit each group of this column, and test whether they differ")
    fit.add_argument("--pool", action="store_true", help="with --groups: let small groups borrow from the others")
    fit.add_argument("--individuals", action="store_true", help="give each judge scores of their own")
    fit.add_argument("--scores", metavar="CSV", help="write a row of scores for each judge, or each pooled group")
    fit.add_argument("--intervals", action="store_true", help="add each score's interval to the file of --scores")
    example.set_defaults(groups=None, pool=False, individuals=False, scores=None, intervals=False)
    for command in (fit, read):
        _add_reading(command)
    return parser


def _add_reading(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SPSS, PrefLib, BLT or ABIF")
    reading = command.add_argument_group("reading the file", argument_default=argparse.SUPPRESS)
    for name, settings in READING.items():
        flag = name.replace("_", "-")
        reading.add_argument(f"--{flag}", **settings)
        if settings.get("metavar") == "COLUMN":
            reading.add_argument(f"--no-{flag}", dest=name, action="store_false", help="look for none")


def _as_flag(match: re.Match) -> str:
    flag, value = match[1].removeprefix("n_").replace("_", "-"), match[2] or ""
    if value in ("True", "False"):
        return f"--{flag}" if value == "True" else f"--no-{flag}"
    words = re.findall(r"""'[^']*'|"[^"]*"|[^\s,\[\]]+""", value)
    quoted = (word if word[1:-1] == "." else shlex.quote(word.strip("'\"")) for word in words)
    return " ".join([f"--{flag}", *quoted])


def with_flags(message: str) -> str:
    """A message written for Python, with its options spelled as flags."""
    message = re.sub(r"Rankings\.from_scores \((\S+) in read\)", r"\1", message)
    message = re.sub(r"\(NaN, or (\S+) in read\)", r"(\1)", message)
    message = re.sub(r"\b(\w+)=True or False", r"\1=True or \1=False", message)
    return _OPTION.sub(_as_flag, re.sub(r"^(level|seed|n_clusters) must", r"\1= must", message))
