"""Sweeps over parameters, states and weights; the work that their cases share; and what their tables offer."""

import csv
import io
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import matplotlib.pyplot as plt
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import error

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.numerics.linalg.factorization import Family
from lowrank_hinf.studies.workers import Workers


def scalar(rate=1.0):
    """x' = -rate x - x³ + u."""
    return lh.PolynomialSystem(-rate, 1, 1, {3: -1})


def value(rate, x, degree, Q=1.0, R=1.0):
    """From V' = R (f + √(f² + Q x² / R)) for the drift f."""
    root = np.sqrt(rate**2 + Q / R)
    return R * (root - rate) * x**2 / 2 + (degree == 4) * R * (rate / root - 1) * x**4 / 4


def test_a_regulator_over_a_parameter_and_the_degree():
    table = lh.sweep(
        scalar, degrees=[2, 4], parameters={"rate": np.array([1.0, 2])}, states=[[0.5], [0.1]], Q=3, R=0.5, keep=True
    )
    assert [(row["rate"], row["degree"], row["kind"]) for row in table] == [
        (a, k, "regulator") for a in (1, 2) for k in (2, 4)
    ]
    for row in table:
        expected = value(row["rate"], np.array([0.5, 0.1]), row["degree"], 3, 0.5)
        assert row["energies"] == pytest.approx(expected) and row["energy"] == row["energies"][0]
        assert table.energy(row).degree == row["degree"] and table.energy(row)(0.5) == row["energy"]
    assert [row["shared"] for row in table[:2]] == ["the solve of degree 4", None]
    assert table.energy(-1) is table.energy(dict(table[3]))


@pytest.mark.parametrize("kind, model", [("future", lh.models.allen_cahn_2d(36)), ("dual", lh.models.heat(1200))])
def test_one_space_serves_every_eta(kind, model, monkeypatch):
    factorised, factor = [], Family.factor
    monkeypatch.setattr(Family, "factor", lambda self, shift: factorised.append(self.A.shape[0]) or factor(self, shift))
    options = {"backends": "tucker", "kind": kind, "states": model.x0, "keep": True}
    lh.sweep(model, degrees=4, etas=1.0, **options)
    alone = factorised.count(model.system.n)
    table = lh.sweep(model, degrees=[2, 4], etas=[1.0, 0.3, 0.05], **options)
    if kind == "future" and find_spec("rslab"):  # without its inertia, the test of stability factorises for each eta
        assert factorised.count(model.system.n) - alone < 2 * alone
    assert [row["shared"] for row in table[3:]] == [None, "the space of eta = 1", "the space of eta = 0.3"]
    for row in table:
        true = lh.exact_terms(model.system, model.x0, row["degree"], row["eta"], kind, tol=1e-7)
        found = table.energy(row).terms(model.x0)
        assert row["status"] == "ok" and max(error(found[k], true[k]) for k in true) < min(1e-4, 3 * row["error"])


def test_a_failure_stops_no_other_case():
    table = lh.sweep(lh.models.heat(1200), degrees=[2, 4], etas=[0.5, -1e6, 0.2], backends="tucker")
    assert [row["status"] for row in table] == ["ok", "failed", "ok"] * 2
    table = lh.sweep("heat", 256, [2, 12], backends="dense", keep=True)
    assert [row["status"] for row in table] == ["ok", "failed"] and "TooLargeError" in table[1]["reason"]
    with pytest.raises(lh.InputError, match="it failed"):
        table.energy(1)
    table = lh.sweep("burgers", 8, parameters={"viscosity": [-1, 0.1]}, states=lambda system: np.ones(system.n) / 50)
    assert [row["status"] for row in table] == ["failed", "ok"] and "viscosity" in table[0]["reason"]


def test_a_store_serves_only_the_same_parameters_states_and_weights(tmp_path):
    same = {"degrees": 2, "store": tmp_path, "parameters": {"rate": 1.0}, "states": 1.0, "R": 1.0}
    changes = {}, {"parameters": {"rate": 2.0}}, {"states": lambda system: [2.0]}, {"R": lambda system: 4.0}, {}
    rows = [lh.sweep(scalar, **same | change)[0] for change in changes]
    expected = value(1, 1, 2), value(2, 1, 2), value(1, 2, 2), value(1, 1, 2, R=4), value(1, 1, 2)
    assert [row["energy"] for row in rows] == pytest.approx(expected)
    assert rows[0] == rows[-1] and len(os.listdir(tmp_path)) == 4


def test_kept_energies_are_resumed(tmp_path):
    first = lh.sweep("heat", 8, [2, 4], store=tmp_path)
    with pytest.raises(lh.InputError, match="keep=True"):
        first.energy(0)
    second, third = (lh.sweep("heat", 8, [2, 4], store=tmp_path, keep=True) for _ in range(2))
    assert second.records == third.records and third.energy(1)(lh.models.heat(8).x0) == first[1]["energy"]


class Fatal(lh.Dense):
    def solve(self, problem):
        if problem.degree == 4:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().solve(problem)


@pytest.mark.slow
def test_a_case_that_kills_its_worker_fails_alone(monkeypatch):
    monkeypatch.setattr("lowrank_hinf.studies.workers._TRIES", 1)
    with Workers(2) as workers:
        table = lh.sweep(scalar(), degrees=[2, 4], backends=Fatal(), executor=workers)
    assert [row["status"] for row in table] == ["ok", "failed"] and "worker was lost" in table[1]["reason"]


def test_cases_that_share_work_are_one_job():
    class Counting(ThreadPoolExecutor):
        jobs = 0

        def submit(self, *arguments):
            self.jobs += 1
            return super().submit(*arguments)

    with Counting(2) as pool:
        table = lh.sweep(scalar, None, [2, 4], [0.1, 1], parameters={"rate": [1, 2, 3]}, executor=pool)
    assert len(table) == 12 and pool.jobs == 3


@pytest.mark.slow
def test_on_dask(tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, local_directory=tmp_path) as cluster, Client(cluster) as client:
        table = lh.sweep(
            lambda rate: lh.PolynomialSystem(-rate, 1, 1, {3: -1}),
            degrees=[2, 4], parameters={"rate": [1, 2]}, states=lambda system: [0.5], R=2, keep=True, executor=client,
        )  # fmt: skip
    assert [table.energy(row)(0.5) for row in table] == pytest.approx(
        [value(a, 0.5, k, R=2) for a in (1, 2) for k in (2, 4)]
    )


def test_parameters_stay_text_in_files():
    table = lh.sweep(
        lambda **_: scalar(), degrees=2, parameters={"=cmd()": ["@a", -1.5, range(2)], "mesh": [np.eye(2)]}
    )
    rows = list(csv.DictReader(io.StringIO(table.to_csv())))
    assert [row["'=cmd()"] for row in rows] == ["'@a", "-1.5", "range(0, 2)"]
    assert json.loads(table.to_json())[2]["=cmd()"] == "range(0, 2)" and "=cmd()" in repr(table)


def test_the_figure():
    table = lh.sweep(scalar, None, [2, 4], [0.5, 1], parameters={"rate": [2, 1, 3]}, states=0.5)
    ax = table.plot(x="rate", y="energy", by="degree").axes[0]
    assert [line.get_label() for line in ax.lines] == [
        f"degree = {k}, eta = {eta}" for k in (2, 4) for eta in (0.5, 1.0)
    ]
    assert ax.lines[3].get_xydata() == pytest.approx(np.array([[a, value(a, 0.5, 4)] for a in (1, 2, 3)]))
    with pytest.raises(lh.InputError, match="no column.*rate"):
        table.plot("nu")
    with pytest.raises(lh.InputError, match="give the sweep states"):
        lh.sweep(scalar()).plot("degree")
    plt.close("all")


def test_from_the_command_line(tmp_path):
    np.save(states := tmp_path / "states.npy", X := np.linspace(0, 0.01, 14).reshape(2, 7))
    words = "sweep burgers --sizes 8 --degrees 2 3 --parameter viscosity=0.05,0.1 --R 2 --Q mass --keep"
    paths = ["--states", states, "--store", tmp_path / "store", "-o", tmp_path / "table.json"]
    assert main([*words.split(), *map(str, paths)]) == 0
    row, system = json.loads((tmp_path / "table.json").read_text())[3], lh.models.burgers(8, 0.1).system
    assert row["viscosity"] == 0.1 and row["energies"] == pytest.approx(lh.regulator(system, 3, system.E, 2)(X))
    assert len(list((tmp_path / "store").glob("*.h5"))) == 4


@pytest.mark.parametrize(
    "options, words",
    [
        ({"parameters": {"degree": [1]}}, "no column"),
        ({"parameters": [1, 2]}, "must be a dict"),
        ({"parameters": {"rate": []}}, "empty"),
        ({"R": 1, "etas": [0.1, 0.2]}, "no eta"),
        ({"R": 1, "kind": "past"}, "belong to a regulator"),
        ({"models": scalar(), "parameters": {"rate": 1}}, "need a function"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(lh.InputError, match=words):
        lh.sweep(**{"models": scalar} | options)


@pytest.mark.parametrize("of", ["feedback", "gradient"])
def test_the_check_of_the_feedback_and_the_gradient(of):
    model = lh.models.burgers(24)
    rough, exact = (lh.future_energy(model.system, 3, 0.5, backend=each) for each in (lh.Tucker(rank=6), "dense"))
    found, true = (getattr(each, of)(model.x0) - getattr(each.truncate(2), of)(model.x0) for each in (rough, exact))
    assert rough.check(model.x0, of=of)[3] == pytest.approx(error(found, true), rel=0.05)
    assert max(exact.check(model.x0, of=of).values()) < 1e-7
    with pytest.raises(lh.InputError, match="of must be"):
        exact.check(model.x0, of="hessian")


def test_a_comparison_draws_one_line_for_each_format_without_zigzags():
    backends = [lh.Tucker(rank=8), lh.TensorTrain(1e-2), lh.Tucker(rank=5), lh.Tucker(rank=11)]
    model = lh.models.burgers(24)
    figure = lh.compare(model.system, 3, 0.5, backends, model.x0).plot()
    for ax in figure.axes:
        assert [line.get_label() for line in ax.lines] == ["tucker", "tt"]
        assert (np.diff(ax.lines[0].get_ydata()) > 0).all()
    plt.close(figure)
