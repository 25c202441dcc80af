"""What a reduced model keeps of the linear part: its steady gain, and its unstable modes."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from rescaling import Units
from support import error, padded, random_matrices

import lowrank_hinf as lh
from lowrank_hinf.cli.main import main
from lowrank_hinf.numerics.linalg.pencil import Pencil
from lowrank_hinf.numerics.linalg.stability import unstable_mode
from lowrank_hinf.numerics.runtime.checks import dense

P = lh.PolynomialSystem


def gain(system, s):
    E = np.eye(system.n) if system.E is None else dense(system.E)
    pencil, B, C = s * E - dense(system.A), dense(system.B), dense(system.C)
    if system.J is not None:
        basis = scipy.linalg.null_space(dense(system.J))
        pencil, B, C = basis.T @ pencil @ basis, basis.T @ B, C @ basis
    return C @ np.linalg.solve(pencil, B) + (0 if system.D is None else system.D)


def linear(system, order, **options):
    return lh.reduce(system, order, method="linear", **options).system


def test_against_the_formula_of_singular_perturbation():
    A, B, C, _ = random_matrices(0, 7)
    whole = linear(P(A, B, C), 7)
    (A11, A12), (A21, A22) = (np.hsplit(rows, [3]) for rows in np.vsplit(whole.A, [3]))
    of_x, of_u, C2 = np.linalg.solve(A22, A21), np.linalg.solve(A22, whole.B[3:]), whole.C[:, 3:]
    expected = P(A11 - A12 @ of_x, whole.B[:3] - A12 @ of_u, whole.C[:, :3] - C2 @ of_x, D=-C2 @ of_u)
    found = linear(P(A, B, C), 3, match_dc=True)
    assert found.n == 3 and all(error(gain(found, s), gain(expected, s)) < 1e-9 for s in (0, 1j, 30j))
    assert (
        error(gain(found, 0), gain(P(A, B, C), 0))
        < 1e-12
        < 1e-3
        < error(gain(linear(P(A, B, C), 3), 0), gain(found, 0))
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["linear", "gramians", "manifold"])
@pytest.mark.parametrize("eta", [0.0, 1.0])
def test_every_method_keeps_the_steady_gain(method, eta):
    full = lh.models.burgers(24).system
    system = P(full.A, full.B[:, :2], full.C[2], full.F, full.E, D=[[0.01, 0]])
    model = lh.reduce(system, 3, lambda t: [0.02 * np.tanh(t), 0], (0, 8), eta, 3, method, rtol=1e-6, match_dc=True)
    assert error(gain(model.system, 0), gain(system, 0)) < 1e-10 and model.report.error < 0.05
    assert error(model.encode(model.decode([1e-3, 2e-3, 0])), [1e-3, 2e-3, 0]) < 1e-8


def test_the_steady_gain_in_any_units_and_under_a_constraint():
    A, B, C, _ = random_matrices(1, 6, shift=6)
    for system in (Units(np.logspace(-8, 8, 6), time=1e-9).system(P(A, B, C)), P(A, B, C, J=np.ones(6))):
        expected = gain(P(A, B, C) if system.J is None else system, 0)
        assert error(gain(linear(system, 2, match_dc=True), 0), expected) < 1e-10


GROWING = {
    "integrator": [[0.0]],
    "two integrators": [[0, 1], [0, 0]],
    "three integrators": np.eye(3, k=1),
    "unstable and swinging": [[0.5, 0, 0], [0, 0, 2], [0, -2, 0]],
}


@pytest.mark.parametrize("match_dc", [False, True])
@pytest.mark.parametrize("name", GROWING)
def test_modes_that_do_not_decay_are_kept_and_the_rest_is_balanced(name, match_dc):
    (A, B, C, _), rng, k = random_matrices(2, 8), np.random.default_rng(4), len(GROWING[name])
    kept = P(GROWING[name], rng.standard_normal((k, 2)), rng.standard_normal((2, k)))
    T, E = np.eye(8 + k) + rng.standard_normal((2, 8 + k, 8 + k)) / 8
    blocks = scipy.linalg.block_diag(kept.A, A)
    system = P(E @ blocks @ T, E @ np.vstack([kept.B, B]), np.hstack([kept.C, C]) @ T, E=E @ T)
    found = linear(system, k + 3, match_dc=match_dc)
    rest = P(*BTReductor(LTIModel.from_matrices(A, B, C)).reduce(3, projection="sr").to_abcde_matrices()[:3])
    rest = linear(P(A, B, C), 3, match_dc=True) if match_dc else rest
    assert all(error(gain(found, s), gain(kept, s) + gain(rest, s)) < 1e-7 for s in (0.05j, 1j, 10j))
    assert error(gain(linear(system, k), 1j), gain(kept, 1j)) < 1e-7
    if k > 1:
        with pytest.raises(lh.InputError, match=f"below the {k} unstable or integrating modes"):
            linear(system, k - 1)


@pytest.mark.slow
@pytest.mark.parametrize(("growth", "count"), [(0.0, 1), (3.0, 3)])
@pytest.mark.usefixtures("threads")
def test_a_large_sparse_model_agrees_with_the_dense_path(growth, count):
    full = lh.models.allen_cahn_2d(14).system
    B = np.column_stack([dense(full.B), dense(full.C)[2]])
    system = P(sp.csr_array(full.A + (growth - 1) * full.E), B, dense(full.C)[[0, 5]], full.F, full.E)
    expected = linear(system, count + 3)
    found, poles = linear(padded(system, 1001), count + 3), scipy.linalg.eigvalsh(dense(system.A), dense(system.E))
    assert error(gain(found, 1j), gain(expected, 1j)) < 1e-6
    assert np.sort(np.linalg.eigvals(found.A).real)[-count:] == pytest.approx(poles[-count:], abs=1e-9)


def test_which_methods_serve_an_unstable_model():
    system = P(np.diag([0.0, -1, -5]), np.ones(3), np.ones(3), {3: lh.SparseTerm([0], [[0, 0, 0]], [-1], (3, 3))})
    model = lh.reduce(system, 2, np.sin, (0, 4))
    assert model.report.method == "linear" and model.report.error < 0.1 and model.system.F
    assert all('use method="linear"' in model.report.failures[name] for name in ("gramians", "manifold"))
    with pytest.raises(lh.InfeasibleError, match='"manifold" needs the energies'):
        lh.reduce(system, 2, method="manifold")
    with pytest.raises(lh.InputError, match="match_dc must be"):
        lh.reduce(system, 2, method="linear", match_dc="no")


def test_the_flag(tmp_path):
    path = str(tmp_path / "reduced.h5")
    assert main(["reduce", "burgers", "--order", "2", "--method", "linear", "--match-dc", "-q", "-o", path]) == 0
    assert error(gain(lh.load_system(path), 0), gain(lh.models.burgers().system, 0)) < 1e-10


@pytest.mark.parametrize(
    ("A", "B", "C", "gain"), [(np.eye(2), [1, 1], [1, 1], 2), (np.diag([1, 3]), [1, 1], [5, 0], 5)]
)
def test_an_unstable_mode_that_the_transfer_function_lacks(A, B, C, gain):
    with pytest.warns(lh.ModelWarning, match="1 unstable.*no input reaches"):
        small = lh.reduce(lh.PolynomialSystem(A, B, C), 1, method="linear").system
    assert (small.A.item(), (small.C @ small.B).item()) == pytest.approx((1, gain))


def test_a_dense_model_is_tested_for_stability_by_few_factorisations():
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.standard_normal((240, 240)))[0]
    A = scipy.linalg.block_diag(*([[-w / 50, w], [-w, -w / 50]] for w in np.geomspace(1, 300, 120)))
    pencil = Pencil.of(Q @ A @ Q.T)
    assert unstable_mode(pencil) is None and pencil.shifts.nbytes < 25 * 16 * A.size
