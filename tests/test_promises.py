"""Every call that was valid in a release stays valid, and nothing becomes public by accident."""

import ast
import hashlib
import re
from pathlib import Path

import pytest
import surface

import anglejax as aj

FOLDER = Path(__file__).parent / "promises"
RELEASED_SHA256 = {
    1: "a71026f0694fa712a7d649c1984c20c1cb4a8809524aac2042d71d7a81c3b3cb",
    2: "08af99239b3caf608061f1583003b890e0341b5f4ac0535f319452dfe6b3069b",
}
NEWEST = 3
# A positional argument with a new name, whose old name is still a keyword.
RENAMED = {("anglejax.read", "path"): "source"}
# A default with a new spelling. None is float64 on every device that has it.
RESPELLED = {("dtype", "'float64'"): "None"}


def promised(release):
    lines = (FOLDER / f"release_{release}.txt").read_text().splitlines()
    return [line for line in lines if line[0] != "#" and (surface.HAS_TFP or not line.startswith("anglejax.tfp."))]


def by_name(lines):
    """Each line's name, with the signature or the description of a flag that follows it."""
    return dict(re.fullmatch(r"([^(:]+)(.*)", line).groups() for line in lines)


def arguments(signature):
    """The positional names, every name's default (None if it is required), and whether further keywords are taken."""
    given = ast.parse(f"def f{signature}: ...").body[0].args
    assert not given.posonlyargs and not given.vararg
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults + given.kw_defaults
    names = [own.arg for own in given.args + given.kwonlyargs]
    spelled = [default and ast.unparse(default) for default in defaults]
    return names[: len(given.args)], dict(zip(names, spelled, strict=True)), given.kwarg is not None


def broken_calls(name, old, new):
    """The ways in which a call that suits the signature `old` would fail or change under `new`."""
    (old_order, old_defaults, was_open), (order, defaults, is_open) = arguments(old), arguments(new)
    if [RENAMED.get((name, own), own) for own in old_order] != order[: len(old_order)]:
        yield "the positional arguments differ"
    for own, default in old_defaults.items():
        if own not in defaults:
            yield f"{own} is gone"
        elif default is not None and defaults[own] not in (default, RESPELLED.get((own, default), default)):
            yield f"the default of {own} differs"
    yield from (f"{own} is new and required" for own in defaults.keys() - old_defaults if defaults[own] is None)
    if was_open and not is_open:
        yield "further options are refused"


def broken_promises(old_lines, new_lines):
    present, found = by_name(new_lines), []
    for name, old in by_name(old_lines).items():
        if name not in present:
            found.append(f"{name} is gone")
        elif old.startswith("(") and present[name].startswith("("):
            found += [f"{name}: {reason}" for reason in broken_calls(name, old, present[name])]
        elif old != present[name]:
            found.append(f"{name} changed its kind")
    return found


@pytest.fixture(scope="module")
def present():
    return surface.lines()


@pytest.mark.parametrize("release", RELEASED_SHA256)
def test_a_released_list_is_unchanged(release):
    text = (FOLDER / f"release_{release}.txt").read_text()
    assert hashlib.sha256(text.encode()).hexdigest() == RELEASED_SHA256[release]


def test_the_newest_list_is_sorted():
    assert promised(NEWEST) == sorted(set(promised(NEWEST)))


@pytest.mark.parametrize("release", [*RELEASED_SHA256, NEWEST])
def test_what_a_release_promised_still_holds(release, present):
    assert broken_promises(promised(release), present) == []


def test_everything_public_is_listed(present):
    """Make a new name private, or add its line to the newest list."""
    assert sorted(set(present) - set(promised(2)) - set(promised(NEWEST))) == []


def test_the_old_spellings_mean_the_same():
    data = aj.read(path=aj.datasets.example_path())
    assert data == aj.read(aj.datasets.example_path())
    assert aj.fit(data, dtype="float64").kappa == aj.fit(data).kappa


@pytest.mark.parametrize(
    ("new", "reason"),
    [
        ("g(a, b=1, *, c=2, **more)", "f is gone"),
        ("f", "f changed its kind"),
        ("f(a, d=0, b=1, *, c=2, **more)", "f: the positional arguments differ"),
        ("f(a, *, b=1, c=2, **more)", "f: the positional arguments differ"),
        ("f(a, b=1, **more)", "f: c is gone"),
        ("f(a, b=1, *, c=3, **more)", "f: the default of c differs"),
        ("f(a, b, *, c=2, **more)", "f: the default of b differs"),
        ("f(a, b=1, *, c=2, d, **more)", "f: d is new and required"),
        ("f(a, b=1, *, c=2)", "f: further options are refused"),
        ("f(a=None, b=1, c=2, *, d=0, **more)", None),
    ],
)
def test_the_comparison_finds_each_kind_of_break(new, reason):
    assert broken_promises(["f(a, b=1, *, c=2, **more)"], [new]) == ([reason] if reason else [])
