"""Every public docstring stands alone. tests/test_docs.py runs their examples."""

import ast
import builtins
import doctest
import inspect
import re
import textwrap

import pytest
import surface

import anglejax as aj

EXPORTED = dict(surface.exported())
CLASSES = {name: value for name, value in EXPORTED.items() if inspect.isclass(value)}
METHODS = {
    f"{name}.{own}": getattr(owner, own)
    for name, owner in CLASSES.items()
    for own, member in surface.members(owner).items()
    if surface.is_method(member) and own not in surface.OPERATORS
}
EVERYTHING = EXPORTED | METHODS
CALLED = {name: own for name, own in EVERYTHING.items() if name not in CLASSES or surface.is_built_by_users(own)}
# What a function calls in order to refuse its input.
REFUSALS = re.compile(r"\braise\b|\b_?check_\w+\(|\b(tail_chances|aligned|require|as_total|condition)\(")


def section(value, heading):
    found = re.search(rf"(?ms)^{heading}:\n(.*?)(?=^\S|\Z)", inspect.cleandoc(value.__doc__ or ""))
    return textwrap.dedent(found[1]) if found else ""


def entries(value, heading):
    return re.findall(r"(?m)^(?:\*\*)?(\w+): \S", section(value, heading))


def names(parameters):
    return {own.name for own in parameters}


def options_of(name):
    """What the `**options` of a function accept."""
    of_fit = names(surface.parameters(aj.fit)) - {"data", "options"}
    of_methods = names(own for given in surface.method_options().values() for own in given)
    of_plot = {
        "Fit": aj._results._fit._PLOTS,
        "Mixture": ("clusters", "convergence"),
        "Groups": ("groups",),
        "Classifier": ("groups",),
        "PooledGroups": ("groups",),
        "Individuals": ("individuals", "preference_map", "coefficients"),
        "Selection": ("selection",),
        "Batch": ("batch",),
        "Regression": ("coefficients",),
        "Check": ("check",),
    }
    *_, owner, function = name.split(".")
    if function == "plot":
        return names(own for kind in of_plot[owner] for own in surface.keyword_only(getattr(aj.plots, kind))) - {"ax"}
    if owner == "distributions":
        return names(surface.keyword_only(aj.distributions.angle_prior)) - {"n_judges"}
    return {
        "to_arviz": names(surface.arviz_options()),
        "fit": of_methods,
        "fit_groups": of_fit,
        "fit_classifier": of_fit,
        "fit_many": {"refine", "restarts", "init", "max_steps"},
        "select_mixture": names(surface.parameters(aj.fit_mixture)) - {"data", "n_clusters", "seed"},
    }[function]


@pytest.mark.parametrize("name", EVERYTHING)
def test_there_is_an_example_that_needs_nothing_else(name):
    value = EVERYTHING[name]
    assert "docs/" not in value.__doc__
    examples = doctest.DocTestParser().get_examples(section(value, "Examples"))
    assert examples and len(examples) == value.__doc__.count(">>> ")
    used, defined = set(), set(dir(builtins))
    for node in ast.walk(ast.parse("".join(example.source for example in examples))):
        if isinstance(node, ast.Name):
            (used if isinstance(node.ctx, ast.Load) else defined).add(node.id)
        elif isinstance(node, ast.alias | ast.ExceptHandler):
            defined.add(getattr(node, "asname", None) or node.name)
    assert used - defined == set()


@pytest.mark.parametrize("name", CALLED)
def test_arguments_results_and_errors_are_described(name):
    value = CALLED[name]
    given, is_tuple = surface.parameters(value), name in CLASSES and issubclass(value, tuple)
    assert entries(value, "Attributes" if is_tuple else "Args") == [own.name for own in given]
    if given and given[-1].kind is given[-1].VAR_KEYWORD:
        assert options_of(name) - set(re.findall(r"`(\w+)`", section(value, "Args"))) == set()
    if not is_tuple and REFUSALS.search(inspect.getsource(value).replace(value.__doc__, "")):
        assert entries(value, "Raises")
    if name not in CLASSES:
        result = inspect.signature(value).return_annotation
        assert bool(section(value, "Returns")) == (result is not None)
        assert result is not aj.inference.Solution or "status" in section(value, "Returns")


@pytest.mark.parametrize("name", CLASSES)
def test_attributes_are_described(name):
    owner = CLASSES[name]
    described = entries(owner, "Attributes") + entries(owner, "Args")
    for own, member in surface.members(owner).items():
        assert surface.is_method(member) or own in described or (member is not None and member.__doc__), own
