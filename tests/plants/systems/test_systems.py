"""Term forms, the built-in models, and systems from SymPy."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
import sympy
from skfem.models import laplace, mass
from support import error, kron_power, random_matrices

import lowrank_hinf as lh
from lowrank_hinf.plants.systems.system import dynamics_of


def drift(dynamics, X):
    return dynamics.forces(X, np.zeros((dynamics.B.shape[1], 1)))


def term_forms(rng, rows, widths):
    """One random term in every form."""
    L, factors = rng.standard_normal((rows, 5)), [rng.standard_normal((5, w)) for w in widths]
    flat = L @ np.array(
        [np.ravel(np.prod(np.meshgrid(*(P[e] for P in factors), indexing="ij"), axis=0)) for e in range(5)]
    )
    index = np.argwhere(flat.reshape(rows, *widths))
    return [
        flat,
        flat.reshape(rows, *widths),
        sp.csc_matrix(flat),
        lh.SparseTerm(
            np.tile(index[:, 0], 2), np.tile(index[:, 1:], (2, 1)), np.tile(flat.ravel() / 2, 2), (rows, widths[0])
        ),
        lh.FactoredTerm(L, factors),
        lh.FactoredTerm(sp.csr_array(L), [sp.coo_array(P) for P in factors]),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["dense", lh.TensorTrain(tol=1e-9)])
def test_every_term_form_gives_the_same_energy(backend):
    rng = np.random.default_rng(0)
    A, B, C, _ = random_matrices(0, 3)
    x, values = rng.standard_normal(3), []
    for F2, F3, G1, G2, H2 in zip(
        *(term_forms(rng, *s) for s in [(3, (3, 3)), (3, (3, 3, 3)), (3, (3, 2)), (3, (3, 3, 2)), (2, (3, 3))]),
        strict=True,
    ):
        system = lh.PolynomialSystem(A, B, C, F={2: F2, 3: F3}, G={1: G1, 2: G2}, H={2: H2})
        values += [
            sum(lh.future_energy(system, 4, 0.5, backend=backend).terms(x).values()),
            sum(lh.exact_terms(system, x, 4, 0.5).values()),
        ]
    assert values == pytest.approx([values[0]] * 12, rel=1e-7)


def test_a_multi_index_beyond_int64():
    n, last = 60_000, 59_999
    term = lh.SparseTerm([last], [[last] * 4], [2.0], (n, n))
    unit = np.eye(1, n, last)[0]
    system = lh.PolynomialSystem(-sp.eye(n), unit, unit, F={4: term})
    assert lh.exact_terms(system, unit, 5, 0.0)[5] == pytest.approx(0.2, rel=1e-7)


def test_inputs_are_copied_and_never_modified():
    A, B, C, F = random_matrices(0, 3)
    originals = [M.copy() for M in (A, B, C, F[2])]
    system = lh.PolynomialSystem(A, B, C, F)
    before = lh.future_energy(system, 3, 0.5)([1, 2, 3])
    assert all(np.array_equal(M, original) for M, original in zip((A, B, C, F[2]), originals, strict=True))
    A[:], F[2][:] = 0, 0
    assert lh.future_energy(system, 3, 0.5)([1, 2, 3]) == before


def test_allen_cahn_against_scikit_fem():
    model = lh.models.allen_cahn_2d(6)
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 7)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=6)
    order, z = np.lexsort(np.round(mesh.p[::-1], 9)), np.random.default_rng(0).standard_normal(49)
    assert np.allclose(mesh.p.T[order], model.nodes)
    cubic = skfem.LinearForm(lambda v, w: w["z"] ** 3 * v).assemble(basis, z=basis.interpolate(z))
    expected = (mass.assemble(basis) - 0.25 * laplace.assemble(basis)) @ z - cubic
    assert error(drift(dynamics_of(model.system), z[order, None])[:, 0], expected[order]) < 1e-13
    assert model.system.C @ np.ones(49) == pytest.approx(np.ones(9))
    assert model.system.B.sum() == pytest.approx(2 / np.pi)
    assert not model.system.B[model.nodes[:, 1] > 0].any()


@pytest.mark.parametrize(
    ("build", "profile", "rate"),
    [
        (
            lh.models.burgers,
            lambda s: np.sin(np.pi * s),
            lambda s: -0.05 * np.pi**2 * np.sin(np.pi * s) - np.pi / 2 * np.sin(2 * np.pi * s),
        ),
        (
            lambda n: lh.models.kuramoto_sivashinsky(n, np.pi),
            lambda s: np.sin(2 * s),
            lambda s: -12 * np.sin(2 * s) - np.sin(4 * s),
        ),
    ],
)
def test_pde_models_converge_at_second_order(build, profile, rate):
    errors = []
    for model in (build(64), build(128)):
        dynamics = dynamics_of(model.system)
        errors.append(
            error(dynamics.mass.solve(drift(dynamics, profile(model.nodes)[:, None]))[:, 0], rate(model.nodes))
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_the_cube_has_one_unstable_mode_and_the_poles_of_its_equation():
    model = lh.models.reaction_diffusion_3d(9)
    poles = np.linalg.eigvalsh(model.system.A.toarray())[::-1]
    assert poles[:5] == pytest.approx([1, *[1 - np.pi**2 / 4] * 3, 1 - np.pi**2 / 2], rel=0.02)
    assert model.system.C @ np.ones(9**3) == pytest.approx(np.ones(8))
    assert drift(dynamics_of(model.system), np.full((9**3, 1), 2.0)) == pytest.approx(2 - 2**3)


def test_duffing_forces_are_the_gradient_of_the_spring_energy():
    def stored(q):
        strain = np.diff(np.r_[0, q, 0]) * 5
        return (strain**2 / 2 + strain**4 / 4).sum()

    q = np.array([0.1, -0.2, 0.05, 0.3])
    force = drift(dynamics_of(lh.models.duffing_chain(4).system), np.r_[q, np.zeros(4)][:, None])[4:, 0]
    assert force == pytest.approx([-(stored(q + 1e-6 * e) - stored(q - 1e-6 * e)) / 2e-6 for e in np.eye(4)], rel=1e-7)


x, y, k = sympy.symbols("x y k")


def test_from_sympy_is_the_taylor_expansion():
    f = [y, -sympy.sin(x) - y * sympy.exp(y) + y * sympy.cos(x)]
    g = [[0, y], [sympy.cos(x), 1]]
    h = [sympy.cos(x) + x * y]
    dynamics = dynamics_of(lh.PolynomialSystem.from_sympy(f, g, h, [x, y], 5, about=[np.pi, 0]))
    exact = sympy.lambdify(
        [x, y], [*(sympy.Matrix(f) + sympy.Matrix(g) * sympy.Matrix([x - sympy.pi, 2 * y])), h[0] + 1]
    )
    errors = []
    for d in np.array([[0.1], [0.05]]) * [1, 0.7]:
        found = np.append(dynamics.forces(d[:, None], (d * [1, 2])[:, None]), dynamics.outputs(d[:, None], None))
        errors.append(np.linalg.norm(found - exact(np.pi + d[0], d[1])))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.2)


def test_from_sympy_stays_sparse():
    z = sympy.symbols("z:60")
    system = lh.PolynomialSystem.from_sympy([z[i - 1] - 2 * z[i] - z[i] ** 5 for i in range(60)], [1] * 60, z[0], z, 6)
    assert sp.issparse(system.A) and list(system.F) == [5] and len(system.F[5].values) == 60


@pytest.mark.parametrize(
    ("f", "match"),
    [
        ([y + 1, -x], "not an equilibrium"),
        ([y, -k * x], "free symbols k"),
        ([y, sympy.sqrt(x)], "no real Taylor"),
        ([y, abs(x)], "no real Taylor"),
        ([y], "one entry"),
    ],
)
def test_from_sympy_refuses(f, match):
    with pytest.raises(lh.InputError, match=match):
        lh.PolynomialSystem.from_sympy(f, [0, 1], [x], [x, y], 3)


def test_jacobian_of_the_dynamics():
    A, B, C, F = random_matrices(0, 3)
    z = np.array([0.3, -0.2, 0.5])
    columns = [(A @ w + sum(Fp @ kron_power(w, p) for p, Fp in F.items())).imag / 1e-20 for w in z + 1e-20j * np.eye(3)]
    assert error(dynamics_of(lh.PolynomialSystem(A, B, C, F)).jacobian(z, np.zeros(2)), np.transpose(columns)) < 1e-13
