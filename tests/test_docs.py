"""The examples in the README, the manual and the docstrings run, and the reference is whole."""

import doctest
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import pytest

import anglejax as aj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(aj.__path__, "anglejax.") if "__main__" not in module.name]
PUBLIC = ["", ".core", ".special", ".inference", ".inference.sphere", ".distributions", ".plots", ".datasets"]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def passes(examples, folder, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(folder)
    runner = doctest.DocTestRunner(optionflags=FLAGS, verbose=False)
    failures = sum(runner.run(example).failed for example in examples)
    plt.close("all")
    return failures == 0


@pytest.mark.parametrize("page", [page for page in PAGES if ">>>" in page.read_text()], ids=lambda page: page.name)
def test_examples_in_pages(page, tmp_path, monkeypatch):
    blocks = re.findall(r"(?s)```pycon\n(.*?)```", page.read_text())
    if "aj.tfp" in "".join(blocks):
        pytest.importorskip("tensorflow_probability")
    # A blank line inside printed output is part of it, as a reader sees it.
    blocks = [re.sub(r"\n\n(?!>>>|$)", "\n<BLANKLINE>\n", block) for block in blocks]
    example = doctest.DocTestParser().get_doctest("\n".join(blocks), {}, page.name, str(page), 0)
    assert example.examples
    assert passes([example], tmp_path, monkeypatch)


@pytest.mark.parametrize("package", sorted({name.split(".")[1] for name in MODULES} - {"cli", "examples"}))
def test_examples_in_docstrings(package, tmp_path, monkeypatch):
    if package == "tfp":
        pytest.importorskip("tensorflow_probability")
    modules = [import_module(name) for name in MODULES if name.split(".")[1] == package]
    examples = [found for module in modules for found in doctest.DocTestFinder().find(module) if found.examples]
    assert examples
    assert passes(examples, tmp_path, monkeypatch)


def test_links_between_pages_resolve():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text()) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


@pytest.mark.parametrize("module", PUBLIC)
def test_the_reference_lists_exactly_the_public_names(module):
    section = (ROOT / "docs" / "api.md").read_text().split(f"## `anglejax{module}`\n")[1].split("\n## ")[0]
    listed = {name for line in re.findall(r"(?m)^\| (`.*?) \|", section) for name in re.findall(r"`(\w+)", line)}
    assert listed == set(import_module(f"anglejax{module}").__all__) - {"core", "inference", "special", "sphere"}
