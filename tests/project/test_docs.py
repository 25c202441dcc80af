"""Every snippet of the manual runs: the Python blocks of a page in order, and its lowrank-hinf commands among them."""

import doctest
import re
import runpy
import shlex

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT

import lowrank_hinf as lh
from lowrank_hinf.backends import registry
from lowrank_hinf.cli.main import main

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.S | re.M)
OUTPUT = re.compile(r"^```\n\n```text\n(.*?)^```", re.S | re.M)  # right below the snippet that prints it
MAIN_CALLS = """PolynomialSystem future_energy past_energy dual_past_energy reach_energy regulator exact_terms simulate
    optimal_trajectory truncation_error fit_controller balance reduce compare"""
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_factories", dict(registry._factories))
    namespace = {"__name__": "snippet"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for line in re.findall(r"^lowrank-hinf (.*)", code, re.M):
            assert main(shlex.split(line, comments=True)) == 0, line
    plt.close("all")
    printed = capsys.readouterr().out
    assert all(shown in printed for shown in OUTPUT.findall(page.read_text("utf-8")))


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN_CALLS.split())
def test_examples_in_docstrings(name):
    tests = doctest.DocTestFinder().find(getattr(lh, name), name, globs={"lh": lh})
    results = [doctest.DocTestRunner().run(test) for test in tests]
    assert any(result.attempted for result in results) and not any(result.failed for result in results)


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.slow
def test_scikit_fem_example():
    result = runpy.run_path(str(ROOT / "examples/scikit_fem_model.py"))
    assert result["run"].cost == pytest.approx(result["energy"](result["x0"]), rel=1e-3)


@pytest.mark.slow
def test_cavity_example():
    example = runpy.run_path(str(ROOT / "examples/cavity_flow.py"))
    cavity = example["Cavity"](6)
    value = example["solve"](cavity)
    runs, figure = example["compare"](cavity, value, size=0.1)
    plt.close(figure)
    assert abs(cavity.system.J @ runs["quadratic"].states.T).max() < 1e-9
    assert runs["quadratic"].cost < runs["linear"].cost < runs["no feedback"].cost
    assert runs["quadratic"].cost == pytest.approx(value(0.1 * cavity.stirred), rel=0.02)


@pytest.mark.slow
def test_predictive_control_example():
    excess = runpy.run_path(str(ROOT / "examples/predictive_control.py"))["excess"]
    assert 0 < excess["energy", 10] <= excess["none", 30] < 0.01 < 0.05 < excess["none", 10]


@pytest.mark.slow
def test_disturbance_example():
    found = runpy.run_path(str(ROOT / "examples/disturbance_attenuation.py"))
    assert found["gains"]["cubic"] < found["gamma"] < found["gains"]["linear"] < np.inf
