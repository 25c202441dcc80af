"""A restricted law against the whole one in the same subspace: its value, its Jacobian and its gain."""

import numpy as np
import pytest
from support import error, general_system, random_matrices

import lowrank_hinf as lh
from lowrank_hinf.solver.feedback.controller import law_of
from lowrank_hinf.solver.feedback.fitted import Correction, FittedLaw


def series(**options):
    return law_of(lh.future_energy(lh.PolynomialSystem(*random_matrices(0, 6)), 4, 1.0).controller(**options))


def fitted():
    rng, linear = np.random.default_rng(1), series(degree=1)
    correction = Correction(rng.standard_normal((5, 3)), rng.standard_normal((5, 2)), 0.3)
    return FittedLaw(linear.equation, linear.gain, rng.standard_normal((6, 3)), correction)


LAWS = {
    "series": series,
    "clipped": lambda: series(limits=(-0.05, 10)),
    "with terms of g": lambda: law_of(lh.future_energy(general_system(0, 6), 4, 1.0).controller()),
    "fitted": fitted,
}


@pytest.mark.parametrize("name", LAWS)
def test_all_of_a_law_is_restricted(name):
    law, rng = LAWS[name](), np.random.default_rng(0)
    V, Z, gain = rng.standard_normal((6, 2)), rng.standard_normal((2, 4)) / 4, law.gain
    small = law.restricted(V)
    assert small.n == 2 and error(small(Z), law(V @ Z)) < 1e-12 and error(small.gain, gain @ V) < 1e-12
    for z in Z.T:
        differences = (law(V @ (z[:, None] + 1e-6 * np.eye(2))) - law(V @ (z[:, None] - 1e-6 * np.eye(2)))) / 2e-6
        assert np.abs(small.jacobian(z) - differences).max() < 1e-6 * np.abs(gain).max()
    assert error(small.restricted(np.ones((2, 1)))(Z[:1]), law(V @ np.ones((2, 1)) @ Z[:1])) < 1e-12
