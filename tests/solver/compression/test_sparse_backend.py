"""The backend of sparse cores: every kind of problem, every use of a result, and its files."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.special
from support import draws, error, general_system, in_c, needs_compiler, sine_states, string, term_errors

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.numerics.tensors.sparse_core import SparseCore
from lowrank_hinf.numerics.tensors.symmetric import SymmetricTensor, parts
from lowrank_hinf.solver.backends import registry
from lowrank_hinf.solver.compression import sparse_format
from lowrank_hinf.solver.energy.function import Energy
from lowrank_hinf.solver.energy.polynomial import coefficients_of, equation_of

HEAT = lh.models.heat(64)
SMOOTH = sine_states(HEAT.nodes, 30)
X = draws(SMOOTH)


@pytest.fixture(scope="module")
def energy():
    return lh.future_energy(HEAT.system, 6, 0.5, backend=lh.SparseTucker(1e-4, SMOOTH))


def test_it_meets_tol_with_a_small_share_of_the_monomials(energy):
    report, true = energy.report, term_errors(energy, X)
    assert report.converged and report.backend == "sparse" and report.stop == "converged"
    assert true[4] < 1e-4 and true[6] < min(2e-4, 10 * report.errors[6])
    assert 0 < report.monomials[6] < scipy.special.comb(report.rank + 5, 6) / 20 and report.monomials[5] == 0
    assert f"{report.monomials[6]:,}" in str(report)
    assert energy.truncate(4).report.monomials == {k: report.monomials[k] for k in (2, 3, 4)}


@pytest.mark.slow
def test_degree_ten_is_chosen_automatically():
    assert lh.plan(HEAT.system, 10).backend == "sparse" and lh.plan(lh.models.heat(512).system, 6).backend == "tucker"
    found = lh.future_energy(HEAT.system, 10, 0.5, backend=lh.SparseTucker(1e-2, X[:2]))
    true = term_errors(found, X[:2])[10]
    assert true < 1e-2 and found.report.errors[10] == pytest.approx(true, rel=0.3)


@pytest.mark.parametrize("solve", [lh.future_energy, lh.past_energy, lh.dual_past_energy])
def test_every_kind_with_every_term(solve):
    system, states = general_system(n=5), np.random.default_rng(0).standard_normal((6, 5))
    found, exact = (solve(system, 5, 0.5, backend=each) for each in (lh.SparseTucker(1e-7, states, rank=5), "dense"))
    assert found.report.converged
    assert error(found.terms(states)[5], exact.terms(states)[5]) < 1e-7
    assert error(found.gradient(states), exact.gradient(states)) < 1e-6
    assert error(found.hessian(states[0]), exact.hessian(states[0])) < 1e-6


def test_a_regulator_with_weights_that_depend_on_the_state():
    rng = np.random.default_rng(0)
    system, states = general_system(n=4, m=2), rng.standard_normal((5, 4))
    weights = {"Q": np.eye(4), "R": np.diag([1.0, 3.0]), "q": {3: rng.standard_normal(64)}, "r": {1: np.ones((4, 4))}}
    found = lh.regulator(system, 5, **weights, backend=lh.SparseTucker(1e-6, states, rank=4))
    true = lh.exact_terms(system, states, 5, kind="regulator", **weights)
    assert error(found.terms(states)[5], true[5]) < 1e-6


def test_a_structure_in_si_units():
    model = string(12)
    plain, scales = model.system, np.repeat([1e-3, 1e2], 12)
    F = lh.FactoredTerm(scales[:, None] * plain.F[3].L.toarray(), [plain.F[3].factors[0].toarray() / scales] * 3)
    system = lh.PolynomialSystem(
        scales[:, None] * plain.A.toarray() / scales, scales * plain.B.T[0], plain.C / scales, {3: F}
    )
    found = lh.future_energy(system, 6, 1.0, backend=lh.SparseTucker(1e-4, scales * model.x0))
    assert found.report.converged
    assert found.terms(scales * model.x0)[6] == pytest.approx(lh.exact_terms(plain, model.x0, 6, 1.0)[6], rel=1e-4)


def test_it_conforms():
    assert "polynomial input and output" in lh.check_backend(lh.SparseTucker(1e-7))


@pytest.mark.parametrize("backend", ["dense", "tucker", "tt", "sparse"])
def test_to_coo(backend):
    small = lh.models.burgers(12)
    found = lh.future_energy(small.system, 4, 0.5, backend=backend)
    for k in (2, 4):
        basis, indices, values = found.coefficient(k).to_coo()
        assert (basis.T @ small.x0)[indices].prod(axis=1) @ values == pytest.approx(2 * found.terms(small.x0)[k])
    assert found.report.monomials.get(4, len(values)) == len(values)


def test_to_coo_of_a_term_that_vanishes(energy):
    assert [part.shape for part in energy.coefficient(5).to_coo()] == [(63, 0), (0, 5), (0,)]


@pytest.mark.parametrize("other", [lh.Tucker, lh.TensorTrain])
def test_conversions(other):
    states = X[:3]
    true = lh.exact_terms(HEAT.system, states, 4, 0.5)[4]
    for first, second in ((other, lh.SparseTucker), (lh.SparseTucker, other)):
        source = lh.future_energy(HEAT.system, 4, 0.5, backend=first(1e-6, states))
        found = source.compress(second(1e-4, states))
        assert found.report.backend == second.name and error(found.terms(states)[4], true) < 1e-4


def test_full_forms():
    small = lh.models.burgers(8)
    w = lh.future_energy(small.system, 3, 0.5, backend="sparse").coefficient(3)
    x = small.x0
    assert w.to_dense() @ x @ x @ x == pytest.approx(w(x))
    assert error(w.to_tensorly().to_tensor(), w.to_dense()) < 1e-12
    A = np.diag(-np.arange(1.0, 8))
    assert error(lh.solve_kronecker_sum(A, w).to_kron(), lh.solve_kronecker_sum(A, w.to_kron(), 3)) < 1e-8


def test_the_feedback(energy):
    law, x = energy.controller(), 0.05 * X[0]
    assert error(law(0.05 * X), energy.feedback(0.05 * X)) < 1e-12
    assert error(law.jacobian(x) @ X[1], (law(x + 1e-6 * X[1]) - law(x - 1e-6 * X[1])) / 2e-6) < 1e-6
    assert lh.simulate(HEAT.system, x, (0, 80), law).cost == pytest.approx(energy(x), rel=1e-3)


def test_casadi(energy):
    pytest.importorskip("casadi")
    to_function, x = lh.adapters.casadi.to_function, 0.05 * X[0]
    assert float(to_function(energy)(x)) == pytest.approx(energy(x), rel=1e-12)
    assert error(to_function(energy.controller())(x).full().ravel(), energy.controller()(x)) < 1e-12


@pytest.mark.slow
def test_balancing_and_reach():
    system = lh.models.burgers(32).system
    found, exact = (lh.balance(system, 4, 0.5, 3, backend=each) for each in (lh.SparseTucker(1e-6), "dense"))
    z = np.array([0.01, -0.002, 0.001])
    assert error(found.singular_values(z), exact.singular_values(z)) < 1e-5
    found, exact = (lh.reach_energy(system, 4, 0.5, backend=each) for each in (lh.SparseTucker(1e-6), "dense"))
    assert found(np.full(4, 0.01)) == pytest.approx(exact(np.full(4, 0.01)), rel=1e-5)


def test_files(energy, tmp_path):
    energy.save(path := tmp_path / "energy.h5")
    loaded = lh.load_energy(path)
    assert np.array_equal(loaded.terms(X)[6], energy.terms(X)[6]) and loaded.report == energy.report
    assert b"format 5\n" in path.read_bytes()[:60]
    energy.truncate(2).save(path)
    with h5py.File(path) as root:
        assert root.attrs["format_version"] == 1
    energy.export_mat(tmp_path / "energy.mat", "factored")
    content = scipy.io.loadmat(tmp_path / "energy.mat", simplify_cells=True)
    core, z = content["cores"][5], X[0] @ content["factors"][5]
    assert z[core.indices - 1].prod(axis=1) @ core.values == pytest.approx(2 * energy.terms(X[0])[6])


@pytest.mark.parametrize("row", [[0, 0, 0, 250], [-1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0.5], [0, 0, 0]])
def test_damaged_indices_are_refused(energy, tmp_path, row):
    coefficients = dict(coefficients_of(energy.truncate(4)))
    factor = parts(coefficients[4])[1]
    coefficients[4] = SymmetricTensor(SparseCore(np.array([row]), np.ones(1), factor.shape[1]), factor)
    Energy(equation_of(energy), coefficients, energy.truncate(4).report).save(tmp_path / "bad.h5")
    with pytest.raises(lh.InputError, match="core of degree 4"):
        lh.load_energy(tmp_path / "bad.h5")


def test_a_fixed_rank():
    found = lh.future_energy(HEAT.system, 6, 0.5, backend=lh.SparseTucker(rank=14, states=X[0]))
    packed = lh.future_energy(HEAT.system, 6, 0.5, backend=lh.Tucker(rank=14, states=X[0]))
    assert found.report.rank == 14 and found.report.stop == "fixed rank"
    assert found.report.errors[6] < 2 * packed.report.errors[6]


@pytest.mark.slow
def test_it_ends_early_where_the_hankel_values_do_not_fall():
    rng = np.random.default_rng(0)
    identity = np.eye(60)
    system = lh.PolynomialSystem(
        -identity, identity, F={3: lh.FactoredTerm(rng.standard_normal((60, 60)), [identity] * 3)}
    )
    with pytest.warns(lh.AccuracyWarning, match="fall.* too slowly.*lower the degree"):
        found = lh.future_energy(
            system, 8, 0.5, backend=lh.SparseTucker(states=lambda rng, k: rng.normal(size=(k, 60)))
        )
    assert found.report.stop in ("limit", "stalled")


def test_an_iteration_that_fails_is_named(monkeypatch):
    monkeypatch.setattr(sparse_format, "solve_sparse", lambda M, rhs, *_: (rhs, False))
    with pytest.warns(lh.AccuracyWarning, match="iteration for a sparse core"):
        lh.future_energy(HEAT.system, 4, 0.5, backend="sparse")


def test_studies_and_the_command_line(tmp_path):
    table = lh.compare(lh.models.burgers(16).system, 4, 0.5, ["dense", "sparse"])
    assert all(row["status"] == "ok" and row["value_error"] < 3e-4 for row in table)
    assert lh.sweep("burgers", 16, backends="sparse")[0]["status"] == "ok"
    assert (
        main(["solve", "heat", "--eta", "0.5", "--degree", "4", "--backend", "sparse", "-o", str(tmp_path / "e.h5")])
        == 0
    )
    assert lh.load_energy(tmp_path / "e.h5").report.backend == "sparse"


def test_a_plug_in_keeps_the_name(monkeypatch):
    monkeypatch.setattr(registry, "_factories", dict(registry._factories))
    lh.register_backend("sparse", lh.Dense)
    assert lh.plan(HEAT.system, 2, "sparse").backend == "dense"


def test_the_error_on_draws_allows_for_one_that_hides_the_others():
    """Every thirtieth draw is large and lies along one smooth state, where the error is small."""

    def states(rng, count):
        return np.where(
            np.arange(count)[:, None] % 30 == 0, 2 * HEAT.x0 / np.abs(HEAT.x0).max(), SMOOTH(rng, count) / 4
        )

    found = lh.future_energy(HEAT.system, 4, 0.5, backend=lh.Tucker(rank=12, states=states))
    assert term_errors(found, X)[4] < 5 * found.report.errors[4]


@pytest.mark.slow
@needs_compiler
def test_its_feedback_in_c_and_in_a_file(tmp_path):
    system = lh.PolynomialSystem(
        [[0, 1], [-1, -0.5]], [0, 1], [1, 0], {3: lh.SparseTerm([1], [[0, 0, 0]], [-1], (2, 2))}
    )
    law = lh.regulator(system, 6, backend="sparse").controller()
    loop = lh.output_feedback(law, [[0.4, 0.0]], 0.05, tol=0.9)
    samples, run = 0.4 * np.cos(0.05 * np.arange(20))[:, None], loop.start()
    inputs = [run.step(y) for y in samples]
    assert error(in_c(loop, samples, tmp_path), inputs) < 1e-9
    loop.save(path := tmp_path / "loop.h5")
    run = lh.load_result(path).start()
    assert b"format 2\n" in path.read_bytes()[:60] and error([run.step(y) for y in samples], inputs) < 1e-12
