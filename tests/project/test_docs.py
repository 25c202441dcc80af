"""Every snippet of the manual runs and prints what its page shows; and the examples do what they claim."""

import doctest
import re
import runpy
import shlex
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT, needs_compiler

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.solver.backends import registry

BLOCK = re.compile(r"^```(python|sh|c)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)  # with what it prints
FIGURE = re.compile(r"\d[\d.,]*(e[-+]\d+)?( [kMG]?B\b)?|  \(returned\)")
WIDEST = 80  # columns of code that the site shows without wrapping
MAIN_CALLS = """PolynomialSystem future_energy past_energy dual_past_energy reach_energy regulator exact_terms simulate
    optimal_trajectory truncation_error fit_controller output_feedback hinf_controller hinfsyn smallest_gamma balance
    reduce compare poles sweep"""
ALL_PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in ALL_PAGES if BLOCK.search(page.read_text("utf-8"))]


def words(text):
    return FIGURE.sub("#", text).split()


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_factories", dict(registry._factories))
    namespace = {"__name__": "snippet"}
    for language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), namespace)
            printed = capsys.readouterr().out
            assert words(printed) == words(shown) if "# the figures vary" in code else printed == shown
        if language == "c" and shutil.which("cc"):
            command = ["cc", "-std=c99", "-Wall", "-Werror", "-fsyntax-only", "-Ifirmware", "-xc", "-"]
            subprocess.run(command, input=code, text=True, check=True)
        for line in re.findall(r"^lowrank-hinf (.*)", code.replace("\\\n", ""), re.M):
            assert main(shlex.split(line, comments=True)) == 0, line
    plt.close("all")


def test_code_fits_the_site():
    lines = [
        line for page in PAGES for _, code, _ in BLOCK.findall(page.read_text("utf-8")) for line in code.split("\n")
    ]
    assert lines and [line for line in lines if len(line) > WIDEST] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN_CALLS.split())
def test_examples_in_docstrings(name):
    tests = doctest.DocTestFinder().find(getattr(lh, name), name, globs={"lh": lh})
    results = [doctest.DocTestRunner().run(test) for test in tests]
    assert any(result.attempted for result in results) and not any(result.failed for result in results)


def test_links_lead_somewhere():
    for page in ALL_PAGES:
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
def test_own_solver_example():
    by_factors, by_transform = runpy.run_path(str(ROOT / "examples/own_solver.py"))["study"]([12]).values()
    assert by_transform[1] == pytest.approx(by_factors[1], rel=1e-4)


@pytest.mark.slow
def test_jax_example():
    pytest.importorskip("jax")
    found = runpy.run_path(str(ROOT / "examples/jax_terminal_cost.py"))
    misses = {degree: abs(costs[-1] / found["optimum"] - 1) for degree, costs in found["costs"].items()}
    assert misses[8] < 0.01 < misses[2]


@pytest.mark.slow
def test_predictive_control_example():
    excess = runpy.run_path(str(ROOT / "examples/predictive_control.py"))["excess"]
    assert 0 < excess["energy", 10] <= excess["none", 30] < 0.01 < 0.05 < excess["none", 10]


@pytest.mark.slow
def test_disturbance_example():
    found = runpy.run_path(str(ROOT / "examples/disturbance_attenuation.py"))
    assert found["gains"]["cubic"] < found["gamma"] < found["gains"]["linear"] < np.inf


@pytest.mark.slow
@needs_compiler
def test_cart_pole_example():
    found = runpy.run_path(str(ROOT / "examples/cart_pole_in_c.py"))
    assert np.abs(found["path"][-1][::2]).max() < 0.05 and np.abs(found["forces"]).max() <= 20


@pytest.mark.slow
def test_reactor_example():
    found = runpy.run_path(str(ROOT / "examples/reactor_set_points.py"))
    assert found["errors"].max() < found["NOISE"]


@pytest.mark.slow
def test_backend_example():
    found = runpy.run_path(str(ROOT / "examples/backend_study.py"))
    assert all((np.array(errors) < 3 * np.array(found["TOLERANCES"])).all() for errors in found["errors"].values())
