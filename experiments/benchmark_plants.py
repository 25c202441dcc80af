"""A plant with a pointwise term beside its Taylor polynomial, and the cart-pole from its function to a regulator."""

import numpy as np
import scipy.sparse as sp
from harness import header, row, timed

import lowrank_hinf as lh
from lowrank_hinf.models.elements import LinearElements


def sine_heat(elements):
    """The heat model with 6 (z - sin z) in the place of z³, at the same quadrature points."""
    model, (values, _, weights, _) = lh.models.heat(elements), LinearElements(elements, 30.0, "dirichlet").quadrature(3)
    term = lh.PointwiseTerm(values.T @ sp.diags_array(weights), lambda z: 6 * (z - np.sin(z)), [values])
    return lh.NonlinearSystem(model.system.A, model.system.B, model.system.C, E=model.system.E, terms=[term]), model.x0


def seconds(system, x0):
    energy, solving = timed(lambda: lh.future_energy(system, 4, 0.5, backend=lh.Tucker(1e-4, x0)), 1)
    return np.array(
        [solving, timed(lambda: lh.simulate(system, x0, (0, 10), energy.controller(), t_eval=[10], rtol=1e-6), 1)[1]]
    )


def cart_pole():
    return lh.regulator(lh.models.cart_pole().system, 8, np.diag([3, 0, 3, 0]), 1)


if __name__ == "__main__":
    seconds(*sine_heat(20_004))  # compiles the kernels
    header("n = 100,003", "plant", "Taylor polynomial", "ratio")
    plant, x0 = sine_heat(100_004)
    polynomial = sine_heat(100_004)[0].taylor(3)
    for name, own, other in zip(
        ("Tucker solve", "simulation"), seconds(plant, x0), seconds(polynomial, x0), strict=True
    ):
        row(name, f"{own:.3g}", f"{other:.3g}", f"{own / other:.2f}")
    row("cart-pole, degree 8", f"{timed(cart_pole, 1)[1]:.2g}", "", "")
