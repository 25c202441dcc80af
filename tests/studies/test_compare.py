import csv
import json
import time

import matplotlib.pyplot as plt
import numba
import pandas
import pytest
from support import draws, error, sine_states

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main

MODEL = lh.models.burgers(24)
X = draws(sine_states(MODEL.nodes, 1), 5)


@pytest.fixture(scope="module")
def table():
    backends = {"dense": "dense", "=tucker": lh.Tucker(rank=5), "tt": "tt", "bad": lh.Tucker(states=[1.0, 2.0])}
    return lh.compare(MODEL.system, degree=4, eta=0.5, backends=backends, states=X)


def test_figures_are_those_of_a_direct_computation(table):
    true, found = (lh.future_energy(MODEL.system, 4, 0.5, backend=b) for b in ("dense", lh.Tucker(rank=5, states=X)))
    (row,) = (row for row in table if (row["backend"], row["degree"]) == ("=tucker", 4))
    assert row["value_error"] == pytest.approx(error(found.terms(X)[4], true.terms(X)[4]), rel=1e-5)
    assert row["frobenius_error"] == pytest.approx(error(found.coefficient(4).to_kron(), true.coefficient(4).to_kron()))
    for name in ("gradient", "feedback"):
        parts = [getattr(e, name)(X) - getattr(e.truncate(3), name)(X) for e in (found, true)]
        assert row[f"{name}_error"] == pytest.approx(error(*parts), rel=1e-5)
    assert (row["rank"], row["nbytes"], row["reference"]) == (5, found.report.nbytes, "dense")


def test_a_failure_is_a_row(table):
    assert table[-1]["status"] == "failed" and "states must have shape" in table[-1]["reason"]
    assert "states must have shape" in repr(table) and "<table>" in table._repr_html_()


def test_exports(table, tmp_path):
    assert pandas.DataFrame(table.records).shape == pandas.DataFrame(table).shape == (10, 14)
    table.to_csv(tmp_path / "t.csv")
    table.to_json(tmp_path / "t.json")
    assert json.loads((tmp_path / "t.json").read_text()) == table.records
    assert list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))[3]["backend"] == "'=tucker"
    assert [ax.get_xlabel() for ax in table.plot().axes] == ["rank", "bytes", "seconds"]
    plt.close("all")


def test_exact_terms_are_the_reference_beyond_dense():
    model = lh.models.heat(1024)
    table = lh.compare(model.system, 4, 0.5, ["dense", lh.Tucker(tol=1e-5)], model.x0)
    assert table.reference == "exact_terms" and "exact_terms" in repr(table)
    assert "TooLargeError" in table[0]["reason"]
    assert 0 < table[-1]["value_error"] < 1e-5 and table[-1]["frobenius_error"] is None
    assert table[1]["gradient_error"] < 1e-5


def test_a_regulator(capsys):
    weights = {"Q": 2.0, "R": 0.1}
    table = lh.compare(MODEL.system, 3, backends=[lh.Tucker(rank=9)], states=X, kind="regulator", **weights)
    true, found = (lh.regulator(MODEL.system, 3, backend=b, **weights) for b in ("dense", lh.Tucker(rank=9, states=X)))
    assert table[-1]["value_error"] == pytest.approx(error(found.terms(X)[3], true.terms(X)[3]), rel=1e-5)
    assert main(["compare", "burgers", "--size", "6", "-d", "3", "--Q", "2", "--backends", "dense"]) == 0
    assert "regulator" in capsys.readouterr().out


def test_the_plot_has_a_line_for_the_reference_and_one_series_a_format():
    ax = lh.compare(MODEL.system, 3, 0.5, ["dense", "tucker", lh.Tucker(rank=6)], X).plot().axes[0]
    drawn = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert list(drawn) == ["dense (reference)", "tucker"] and drawn["dense (reference)"] == [23, 23]
    assert len(drawn["tucker"]) == 2 and ax.get_ylim()[0] > 1e-12
    plt.close("all")


def test_times_leave_out_compiling():
    class Compiling(lh.Tucker):
        def solve(self, problem):
            start = time.perf_counter()
            numba.njit(lambda x: x + 1)(1)
            spent.append(time.perf_counter() - start)
            solution = lh.Dense().solve(problem)
            spent.append(time.perf_counter() - start)
            return solution

    spent = []
    row = lh.compare(lh.PolynomialSystem(-1, 1, 1), 2, 0.5, [Compiling()], [1.0])[0]
    assert 0 < row["seconds"] < spent[1] - spent[0] / 2
