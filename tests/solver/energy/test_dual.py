"""The dual of the past energy, against the past energy itself, closed forms and the order of its residual."""

import json

import numpy as np
import pytest
from support import ROOT, draws, error, general_system, random_matrices, sine_states, term_errors

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main

P = np.random.default_rng(0).standard_normal((6, 3))
TIGHT = {"dense": lh.Dense(), "tucker": lh.Tucker(1e-8), "tt": lh.TensorTrain(1e-8)}
EVERY_BACKEND = pytest.mark.parametrize("backend", TIGHT.values(), ids=TIGHT)


def with_cubic_output():
    system, rng = general_system(), np.random.default_rng(5)
    H = {**system.H, 3: rng.standard_normal((2, 27)) / 9}
    return lh.PolynomialSystem(system.A, system.B, system.C, system.F, system.E, system.G, H)


def order_of(defect, size):
    coarse, fine = (np.linalg.norm(defect(size * P / scale)) for scale in (1, 2))
    return np.log2(coarse / fine)


@pytest.mark.slow
@pytest.mark.parametrize("eta", [0.6, 0.0, -0.002])
@pytest.mark.parametrize("degree", [2, 3, 4, 7])
def test_it_is_the_legendre_transform_of_the_past_energy(degree, eta):
    system = with_cubic_output()
    dual, past = lh.dual_past_energy(system, degree, eta), lh.past_energy(system, degree, eta)
    assert order_of(dual.hjb_residual, 0.02) == pytest.approx(degree + 1, abs=0.3)
    if degree > 2:
        assert order_of(lambda p: past.gradient(dual.gradient(p)) - p, 0.02) == pytest.approx(degree, abs=0.3)
    assert error(dual.feedback(1e-4 * P), past.feedback(dual.gradient(1e-4 * P))) < 1e-6


@pytest.mark.slow
@EVERY_BACKEND
def test_every_backend_agrees_with_the_trajectories(backend):
    dual = lh.dual_past_energy(with_cubic_output(), 6, 0.6, backend=backend)
    assert dual.kind == "dual" and dual.report.converged and not dual.report.feedback_errors
    assert max(term_errors(dual, P).values()) < 1e-7 and max(dual.check(P).values()) < 1e-7


def test_an_unstable_model():
    system = lh.PolynomialSystem(*random_matrices(2, 3, 3, shift=-1))
    dual, past = lh.dual_past_energy(system, 5, 0.5), lh.past_energy(system, 5, 0.5)
    assert dual.terms(P)[3] == pytest.approx(-past.terms(dual.truncate(2).gradient(P))[3], rel=1e-9)
    with pytest.raises(lh.InfeasibleError, match="unstable .*dual energy is not defined"):
        lh.dual_past_energy(system, 3, 0.0)
    with pytest.raises(lh.InfeasibleError, match=r"not detectable.*x\[0\]"):
        lh.dual_past_energy(lh.PolynomialSystem(np.diag([1.0, -1]), [1, 1], [0, 1]), 2, 0.5)


@EVERY_BACKEND
def test_a_state_that_only_the_nonlinearity_reaches(backend):
    system = lh.PolynomialSystem(np.diag([-1.0, -3]), [1, 0], [1, 1], {2: lh.SparseTerm([1], [[0, 0]], [1], (2, 2))})
    x = lh.dual_past_energy(system, 4, 0.0, backend=backend).gradient([0.6, 0])
    assert x == pytest.approx([0.3, 0.3**2 / 5], rel=1e-7)


def reach_terms(dual, z):
    """The terms of degree 2 and 4 of the least energy with C x = z, for a system that is odd."""
    C = dual.system.C
    q = np.linalg.solve(dual.truncate(2).gradient(C) @ C.T, z)
    terms = dual.terms(q @ C)
    return terms[2], -terms[4]


@pytest.mark.slow
@pytest.mark.parametrize("backend", [lh.Tucker, lh.TensorTrain])
@pytest.mark.parametrize(
    ("model", "degree"), [(lh.models.burgers(200), 5), (lh.models.heat(256), 6)], ids=["burgers", "heat"]
)
def test_the_tolerance_holds_on_fresh_costates(model, degree, backend):
    costates = sine_states(model.nodes, model.nodes[0] + model.nodes[-1])
    dual = lh.dual_past_energy(model.system, degree, 0.5, backend=backend(1e-3, costates))
    assert dual.report.converged and dual.report.rank < 50
    assert max(term_errors(dual, draws(costates, 12)).values()) < 1e-3


@pytest.mark.slow
def test_the_default_costates_on_an_unstable_plate():
    model = lh.models.allen_cahn_2d(32)
    dual = lh.dual_past_energy(model.system, 4, 1.0)
    assert dual.report.backend == "tucker" and dual.report.converged and "costates" in dual.report.states
    p = model.system.E @ model.x0
    assert dual.check(p)[4] == pytest.approx(term_errors(dual, p)[4], rel=0.5)


def test_it_is_compressed_compared_and_swept():
    model = lh.models.burgers(24)
    X = draws(sine_states(model.nodes, 1, 3), 3)
    assert max(term_errors(lh.dual_past_energy(model.system, 4, 0.5).compress(lh.Tucker(1e-3, X)), X).values()) < 1e-3
    table = lh.compare(model.system, 4, 0.5, ["dense", "tucker"], kind="dual")
    assert all(row["status"] == "ok" and row["value_error"] < 1e-3 for row in table)
    assert [row["status"] for row in lh.sweep("heat", [8, 64], kind="dual")] == ["ok", "ok"]


def test_it_is_saved_in_format_2_and_solved_from_the_command_line(tmp_path, capsys):
    assert (
        main(["solve", "heat", "--size", "8", "--eta", "0.5", "--kind", "dual", "-o", f"{tmp_path}/d.h5", "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["kind"] == "dual"
    for path in (tmp_path / "d.h5", ROOT / "tests/data/format2_dual.h5"):
        assert b"\nformat 2\n" in path.read_bytes()[:64]
        found = reach_terms(lh.load_energy(path), [0.05, 0.02, -0.02, -0.05])
        assert found == pytest.approx((9.487326857e-2, -2.348845286e-3), rel=1e-8)


def test_it_has_no_state_feedback():
    model = lh.models.heat(8)
    dual = lh.dual_past_energy(model.system, 4, 0.5)
    for call in (dual.controller, lambda: lh.simulate(model.system, model.x0, (0, 1), dual.feedback)):
        with pytest.raises(lh.InputError, match="costates"):
            call()


def test_the_past_energy_names_the_dual_as_the_way_out():
    with pytest.raises(lh.SolveError, match="dual_past_energy.*reach_energy"):
        lh.past_energy(lh.models.heat(128).system, 2, 0.5)


def test_the_recursion_on_trains_composes_like_the_packed_one():
    system, P = general_system(), np.random.default_rng(0).standard_normal((5, 3))
    train, exact = (lh.dual_past_energy(system, 5, 0.5, backend=b) for b in (lh.TensorTrain(1e-7, P, rank=30), "dense"))
    assert train.report.train_ranks[5] and error(train.terms(P)[5], exact.terms(P)[5]) < 1e-7
