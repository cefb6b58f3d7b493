"""The ``anglejax`` command. See docs/cli.md."""

import argparse
import io
import json
import math
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

import anglejax as aj
from anglejax._front.options import check_count, tail_chances
from anglejax._front.prepare import distinct_rows
from anglejax._front.result import order_text
from anglejax.data._files._source import optional_import

__all__ = ["main"]

_MOST_CLUSTERS = 5
_MOST_ROWS = 100
_SIMULATED = "These data are simulated: 200 made-up judges, drawn from the model with kappa = 3."
_SWITCH = {"action": argparse.BooleanOptionalAction}
# The options of `read`, under their Python names.
_READING: dict[str, dict[str, Any]] = {
    "layout": {"help": "ranks, orderings, scores or long"},
    "unranked": {"help": "what a blank means: last (top-k), unknown (a subset) or gaps (true positions)"},
    "columns": {"nargs": "+", "help": "headings, positions from 0, a range such as 9-14, or a question"},
    "weights": {"metavar": "COLUMN", "help": "the column of counts"},
    "id_column": {"metavar": "COLUMN", "help": "the column of judges' labels"},
    "items": {"nargs": "+", "help": "all the items; names the columns if there is no header"},
    "items_in_rows": _SWITCH | {"help": "each row is an item and each column a judge"},
    "higher_is_better": _SWITCH | {"help": "for scores; they are unless you say no"},
    "blanks": {"nargs": "+", "help": "more marks for 'not ranked', such as 0 99"},
    "header": _SWITCH | {"help": "whether the table has a header"},
    "skip_rows": {"type": int, "metavar": "N", "help": "lines to ignore at the top"},
    "sheet": {"help": "an Excel sheet's name, or its position from 0"},
    "encoding": {"help": "such as cp1251"},
    "delimiter": {
        "type": lambda mark: "\t" if mark in ("tab", r"\t") else mark,
        "help": "a character, or tab",
    },
    "decimal": {"help": "a point or a comma"},
}
_SPELLED = "|".join([*_READING, "method", "normalizer", "seed", "level", "n_clusters"])
_OPTION = re.compile(rf"""(?<![\w'"])({_SPELLED})=('[^']*'|"[^"]*"|\[[^]]*\]|-?\w+)?""")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise aj.InputError(f"{message}. See {self.prog} --help.")


def _parser() -> _Parser:
    parser = _Parser(prog="anglejax", description=aj.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"anglejax {aj.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{fit,example}")
    fit = commands.add_parser("fit", help="fit the rankings in a file", allow_abbrev=False)
    example = commands.add_parser("example", help="fit a simulated example", allow_abbrev=False)
    fit.add_argument("file", metavar="FILE", help="CSV, TSV, Excel or PrefLib")
    for command in (fit, example):
        add = command.add_argument
        add("--clusters", metavar="G|auto", help=f"fit G clusters, or choose among 1 to {_MOST_CLUSTERS}")
        add("--method", default="auto", help="auto, mle, nuts, gibbs, vi, vi-published, quadrature or sir")
        add("--normalizer", default="auto", help="auto, exact, sinkhorn or sphere")
        add("--seed", type=int, default=0, help="seeds the methods that draw random numbers")
        add("--level", type=float, default=0.9, help="the coverage of intervals (default 0.9)")
        add("--json", action="store_true", help="print JSON and nothing else")
        add("--plot", metavar="PNG", help="draw the scores to this file (.png, .pdf or .svg)")
        add("--save", metavar="PATH", help="keep the result, for anglejax.load")
    reading = fit.add_argument_group("reading the file", argument_default=argparse.SUPPRESS)
    for name, settings in _READING.items():
        flag = name.replace("_", "-")
        reading.add_argument(f"--{flag}", **settings)
        if settings.get("metavar") == "COLUMN":
            reading.add_argument(f"--no-{flag}", dest=name, action="store_false", help="look for none")
    return parser


def _as_flag(match: re.Match) -> str:
    flag, value = match[1].removeprefix("n_").replace("_", "-"), match[2] or ""
    if value in ("True", "False"):
        return f"--{flag}" if value == "True" else f"--no-{flag}"
    words = re.findall(r"""'[^']*'|"[^"]*"|[^\s,\[\]]+""", value)
    quoted = (word if word[1:-1] == "." else shlex.quote(word.strip("'\"")) for word in words)
    return " ".join([f"--{flag}", *quoted])


def _with_flags(message: str) -> str:
    """A message written for Python, with its options spelled as flags."""
    message = re.sub(r"Rankings\.from_scores \((\S+) in read\)", r"\1", message)
    message = re.sub(r"\(NaN, or (\S+) in read\)", r"(\1)", message)
    message = re.sub(r"\b(\w+)=True or False", r"\1=True or \1=False", message)
    return _OPTION.sub(_as_flag, re.sub(r"^(level|seed|n_clusters) must", r"\1= must", message))


def _check_outputs(given: argparse.Namespace) -> None:
    """Refuse before fitting what would fail, or destroy a file, after it."""
    taken = [Path(given.file).expanduser().resolve()] if given.command == "fit" else []
    for flag, name in (("--plot", given.plot), ("--save", given.save)):
        if name is None:
            continue
        path = Path(name).expanduser().resolve()
        if path in taken:
            raise aj.InputError(f"{flag} would overwrite {name}, which this command uses. Give another name.")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise aj.InputError(f"{flag} cannot write {name!r}. Name a file in a folder that you can write to.")
        taken.append(path)
    if given.plot is not None:
        if Path(given.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise aj.InputError(f"--plot needs a name that ends in .png, .pdf or .svg, not {given.plot!r}.")
        optional_import("matplotlib", "plot", "--plot").use("Agg")


def _read(given: argparse.Namespace) -> aj.Rankings:
    if given.command == "example":
        return aj.datasets.load_example()
    options = {name: value for name, value in vars(given).items() if name in _READING}
    for name in ("items", "blanks"):
        if len(options.get(name, ())) == 1:
            options[name] = options[name][0].split(",")
    return aj.read(given.file, **options)


def _fit(data: aj.Rankings, given: argparse.Namespace) -> tuple[Any, Any]:
    """The result, and the comparison that chose it, if any."""
    settings = {"method": given.method, "normalizer": given.normalizer, "seed": given.seed}
    if given.clusters is None:
        return aj.fit(data, **settings), None
    if given.clusters != "auto":
        return aj.fit_mixture(data, int(given.clusters), **settings), None
    most = min(_MOST_CLUSTERS, len(distinct_rows(data.ranks[data.weights > 0])[0]))
    selection = aj.select_mixture(data, range(1, most + 1), **settings)
    return selection.best, selection


def _table(frame: Any) -> str:
    text = frame.to_string(max_rows=_MOST_ROWS, min_rows=40, float_format="{:.3f}".format)
    return "\n".join(line.rstrip() for line in text.split("\n"))


def _population_text(fit: Any, level: float) -> str:
    lower, upper = fit.kappa_interval(level)
    return (
        f"Consensus: {order_text(fit.consensus)}\n"
        f"Concentration: kappa = {fit.kappa:.4g}, {100 * level:g}% interval {lower:.4g} to {upper:.4g}\n"
        f"Scores (higher is better) with {100 * level:g}% intervals:\n\n{_table(fit.summary(level))}"
    )


def _text(data: aj.Rankings, result: Any, selection: Any, given: argparse.Namespace) -> str:
    parts = [_SIMULATED] if given.command == "example" else []
    parts.append(repr(data.report))
    if selection is not None:
        parts.append(f"The number of clusters was chosen by {selection.criterion}:\n{_table(selection.table)}")
    headline = result._headlines()[0]
    if given.clusters is None:
        return "\n\n".join([*parts, f"{headline}\n{_population_text(result, given.level)}"])
    parts.append(headline)
    for number, (weight, cluster) in enumerate(zip(result.weights, result.clusters, strict=True)):
        parts.append(f"Cluster {number}: {weight:.1%} of the judges\n{_population_text(cluster, given.level)}")
    return "\n\n".join(parts)


def _plain(value: Any) -> Any:
    """`value` in JSON's types, which have no NaN or infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _record(data: aj.Rankings, result: Any, selection: Any, given: argparse.Namespace) -> dict[str, Any]:
    def each(part: Any) -> Any:
        return part(result) if given.clusters is None else [part(cluster) for cluster in result.clusters]

    names = ["items", "consensus", "theta", "kappa", "n_judges"]
    names += ["method", "normalizer", "converged", "log_likelihood"]
    record = {name: getattr(result, name) for name in names + ["weights", "bic"] * (given.clusters is not None)}
    record |= {
        "level": given.level,
        "kappa_interval": each(lambda fit: fit.kappa_interval(given.level)),
        "scores": each(lambda fit: fit.summary(given.level).reset_index().to_dict("records")),
        "read": vars(data.report),
    }
    if selection is not None:
        record["selection"] = selection.table.reset_index().to_dict("records")
    return record | ({"simulated": True} if given.command == "example" else {})


def _compile_quickly(data: aj.Rankings, given: argparse.Namespace) -> None:
    """A small fit takes milliseconds, so optimising its code would be most of the wait."""
    is_small = data.n_items <= 8 and len(data) <= 50_000 and data.unranked in (None, "last")
    if is_small and given.clusters is None and given.method not in ("nuts", "gibbs"):
        flags = "--xla_backend_optimization_level=0"
        # Later versions have only the new emitters, and abort on the flag.
        flags += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
        os.environ.setdefault("XLA_FLAGS", flags)


def _run(given: argparse.Namespace, owns_process: bool) -> tuple[str, list[str]]:
    """What to print, and the warnings."""
    tail_chances(given.level)
    if given.clusters not in (None, "auto"):
        if not given.clusters.isdecimal():
            raise aj.InputError(f"--clusters takes a whole number or auto, not {given.clusters!r}.")
        check_count("n_clusters", int(given.clusters))
    _check_outputs(given)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", aj.AngleWarning)
        data = _read(given)
        if owns_process:
            _compile_quickly(data, given)
        result, selection = _fit(data, given)
        output: Any = (_record if given.json else _text)(data, result, selection, given)
        if given.save is not None:
            result.save(given.save)
        if given.plot is not None:
            result.plot(level=given.level).figure.savefig(Path(given.plot).expanduser(), dpi=150)
    cautions = list(dict.fromkeys(_with_flags(str(warning.message)) for warning in caught))
    return json.dumps(_plain(output | {"warnings": cautions})) if given.json else output, cautions


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for bad input.

    >>> main(["fit", "no such file.csv"])
    2
    """
    try:
        output, cautions = _run(_parser().parse_args(argv), owns_process=argv is None)
    except (aj.InputError, OSError, ImportError) as error:
        is_of_file = isinstance(error, OSError) and error.filename and error.strerror
        message = f"{error.filename}: {error.strerror}." if is_of_file else _with_flags(str(error))  # type: ignore[union-attr]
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
