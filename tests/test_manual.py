"""Runs the examples of the README, the manual and the notebooks, and checks the links, reference and docstrings."""

import contextlib
import inspect
import io
import re
import shlex
from functools import cached_property

import jax
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from helpers import ROOT, close
from nbclient import NotebookClient

import jaxsurv as js
import jaxsurv.sklearn
from jaxsurv.cli._main import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(r"(?s)```python\n(.*?)```(?:\n\n```text\n(.*?)```)?")
CUSTOM = ROOT / "docs" / "custom-models.md"
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (js, js.plots, js.datasets, js.special, jaxsurv.sklearn)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Users are handed these, and never call their constructors.
RESULTS = (js.Bootstrap, js.Draws, js.CoxFit, js.Curve, js.Fit, js.LogRank, js.Scan, js.Turnbull)
RESULTS += (
    js.AalenJohansen,
    js.FineGrayFit,
    js.MultiState,
    js.MultiStateBootstrap,
    js.Frailty,
    js.CrossValidation,
    js.LassoPath,
)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
    jax.config.update("jax_enable_x64", False)


def run_examples(page):
    """Each must print the text block that follows it, or nothing if none does."""
    names = {"__name__": __name__}
    for code, shown in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        assert printed.getvalue().split() == shown.split()
    return names


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != CUSTOM and "```python" in page.read_text("utf-8")], ids=lambda p: p.stem
)
def test_examples_print_what_is_shown(page):
    run_examples(page)


@pytest.mark.slow
def test_custom_likelihoods_recover_the_truth():
    names = run_examples(CUSTOM)
    frailty, neural, x = names["frailty"], names["neural"], names["x"]
    estimates, errors = (np.array(jax.tree.leaves(tree)) for tree in (frailty.params, frailty.std_errors))
    assert frailty.converged and np.all(np.abs(estimates - [1.5, 4.0, -0.5, np.log(0.7)]) < 3 * errors)
    assert np.all(errors < [0.05, 0.2, 0.08, 0.1])

    learned, truth = names["network"](neural.params, x), names["truth"](x)
    assert neural.converged
    assert np.std(np.log(learned.shape / truth.shape)) < 0.04 and np.std(np.log(learned.scale / truth.scale)) < 0.04

    trained = names["trained"]
    assert abs(trained.baseline.shape - 1.5) < 0.05
    assert np.std(jax.vmap(trained.net)(x) - np.sin(2 * x[:, 0])) < 0.1

    fit = js.fit(names["y"])
    for name, value in (("shape", 1.5), ("scale", 4.0)):
        draws = np.log(names["posterior"][name])
        assert abs(draws.mean() - np.log(value)) < 3 * draws.std()
        close(draws.std(), fit.se[name, "Intercept"], 0.15)


def test_commands_run(monkeypatch, capsys):
    commands = re.findall(r"(?m)^jaxsurv (.*)", (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8"))
    assert [main(shlex.split(command)) for command in commands] == [0] * len(commands)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_cleanly_and_keep_their_pictures(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    outputs = lambda: [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pictures = lambda: sum("image/png" in output.get("data", {}) for output in outputs())
    stored = pictures()
    NotebookClient(notebook, timeout=300).execute()
    assert pictures() == stored > 0
    assert [output.text for output in outputs() if output.get("name") == "stderr"] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_lists_every_public_name_once():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert sorted(re.findall(r"(?m)^::: (.*)", pages)) == sorted(PUBLIC)


def with_members(name):
    """A public object by its name and, for a class, its public methods and properties too."""
    owner = PUBLIC[name]
    if not inspect.isclass(owner) or issubclass(owner, Exception):
        return {name: owner}
    is_ours = lambda m: inspect.isroutine(m) and (getattr(m, "__module__", None) or "").startswith("jaxsurv")
    members = inspect.getmembers(owner, lambda m: is_ours(m) or isinstance(m, property))
    return {name: owner} | {f"{name}.{key}": member for key, member in members if not key.startswith("_")}


def section(docstring, title):
    """The indented text under a Google-style heading."""
    return "".join(re.findall(rf"(?m)^{title}:\n((?: +.*\n|\n)+)", docstring + "\n"))


def docstring_gaps(value):
    docstring = inspect.getdoc(value)
    if not docstring:
        return ["a docstring"]
    is_constructor = inspect.isclass(value) and not issubclass(value, (Exception, *RESULTS))
    if isinstance(value, cached_property) or not (is_constructor or inspect.isroutine(value)):
        return []
    signature = inspect.signature(value)
    entries = section(docstring, "Args") + (section(docstring, "Attributes") if is_constructor else "")
    described = re.findall(r"(?m)^    \**(\w+)(?: \(.*\))?:\s+\S", entries)
    gaps = [name for name in signature.parameters if name not in ("self", *described) and not name.startswith("_")]
    has_result = not is_constructor and signature.return_annotation not in (None, "None")
    return gaps + ["Returns"] * (has_result and not section(docstring, "(?:Returns|Yields)").strip())


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_give_every_argument_and_the_result(name):
    assert {key: gaps for key, value in with_members(name).items() if (gaps := docstring_gaps(value))} == {}
