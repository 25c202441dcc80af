"""The Kronecker-sum solver beside SciPy, the kernels beside einsum, the latency of a controller, and simulations."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from harness import header, relative_error, row, timed
from scipy.sparse.linalg import spsolve

import lowrank_hinf as lh
from lowrank_hinf.numerics.tensors.einsum import contract
from lowrank_hinf.numerics.tensors.packed import PackedCore
from lowrank_hinf.numerics.tensors.products import GradientField, sum_of_products
from lowrank_hinf.numerics.tensors.projected import ProjectedMap
from lowrank_hinf.plants.systems.system import dynamics_of


def kronecker_sums():
    rng = np.random.default_rng(0)
    header("Kronecker sum", "SciPy, seconds", "ours, seconds", "ratio", "difference")
    for degree, n in ((2, 100), (2, 400), (2, 1000), (3, 15), (3, 30)):
        b = rng.standard_normal((n,) * degree)
        if degree == 2:
            A = rng.standard_normal((n, n)) / np.sqrt(n) - 2 * np.eye(n)
            true, slow = timed(lambda A=A, b=b: scipy.linalg.solve_continuous_lyapunov(A, b), 3)
        else:
            A = sp.diags([1.5, -3.0, -1.0], [-1, 0, 1], (n, n))
            matrix = sp.csc_array(sp.kronsum(sp.kronsum(A, A), A))
            true, slow = timed(lambda M=matrix, b=b: spsolve(M, b.ravel()).reshape(b.shape), 2)
        found, fast = timed(lambda A=A, b=b: lh.solve_kronecker_sum(A, b), 3)
        label = f"degree {degree}, n = {n}, against {'solve_continuous_lyapunov' if degree == 2 else 'spsolve'}"
        row(label, f"{slow:.3g}", f"{fast:.3g}", f"{slow / fast:.3g}", f"{relative_error(found, true):.0e}")


def contractions():
    """The right side's two kinds of product at degree 4, in a basis of 24, beside einsum on the full tensors."""
    rng, size, term = np.random.default_rng(0), 24, dynamics_of(lh.models.heat(4096).system).terms.F[0]
    V, W = rng.standard_normal((2, 4095, size))
    points, left = term.factors[0] @ V, term.L.T @ W
    core, B = PackedCore.from_dense(rng.standard_normal((size,) * 3)), rng.standard_normal((size, 4))
    high = PackedCore.from_dense(rng.standard_normal((size,) * 4))
    full, full_high, fields = core.to_dense(), high.to_dense(), (GradientField(core, B), GradientField(high, B))
    cases = {
        "Wᵀ F₃(V z), n = 4095": (
            lambda: ProjectedMap(term, V, W).matrix(),
            lambda: contract("pa,pb,pc,pt->abct", points, points, points, left),
        ),
        "W₃ᵀBBᵀW₄": (
            lambda: sum_of_products([(1.0, *fields)], size),
            lambda: PackedCore.from_dense(contract("abi,im,jm,jcde->abcde", full, B, B, full_high)),
        ),
    }
    header("contraction", "packed, seconds", "einsum alone, seconds", "ratio")
    for name, functions in cases.items():
        ours, alone = (timed(function, 3)[1] for function in functions)
        row(name, f"{ours:.2g}", f"{alone:.2g}", f"{alone / ours:.0f}")
    a, b = rng.standard_normal((256, 28)), rng.standard_normal((2048, 28))
    planned, plain = (timed(f, 300)[1] for f in (lambda: contract("cm,am->ca", a, b), lambda: a @ b.T))
    print(f"\nOne tile, planned over matmul: {planned / plain:.2f}")


def feedback():
    header("heat", "rank", "one controller call", "its Jacobian", "simulation to t = 50")
    for elements, degree, backend in (
        (128, 4, "dense"),
        (1024, 4, "tucker"),
        (1024, 6, "tucker"),
        (1024, 8, "tt"),
        (16384, 4, "tucker"),
    ):
        model = lh.models.heat(elements)
        energy = lh.future_energy(model.system, degree, 0.5, backend=backend)
        controller = energy.controller()
        call, jacobian = (
            f"{1e6 * timed(lambda f=f, m=model: f(m.x0), 50)[1]:.0f} µs" for f in (controller, controller.jacobian)
        )
        seconds = timed(lambda m=model, c=controller: lh.simulate(m.system, m.x0, (0, 50), c))[1]
        row(f"n = {elements - 1}, degree {degree}, {backend}", energy.report.rank, call, jacobian, f"{seconds:.2g} s")


if __name__ == "__main__":
    kronecker_sums()
    contractions()
    feedback()
