"""The backend protocol."""

import pytest

import lowrank_hinf as lh
from lowrank_hinf.backends import Solution
from lowrank_hinf.solver.backends import registry


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "dense", lh.Tucker(tol=1e-7), lh.TensorTrain(tol=1e-7)])
def test_built_in_backends_conform(backend):
    assert "infeasible" in lh.check_backend(backend)


class Sloppy:
    name = "sloppy"
    plan = lh.Dense().plan

    def __init__(self, slip=1e-3, honest=False):
        self.slip, self.honest = slip, honest

    def solve(self, problem):
        coefficients = problem.recurse(lambda A, b: lh.solve_kronecker_sum(A * (1 + self.slip), b))
        if self.honest:
            return problem.measured(coefficients, [1.0] * problem.system.n)
        return Solution(coefficients, dict.fromkeys(range(2, problem.degree + 1), 0.0), "claimed")


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "match"), [(Sloppy(), "above tol"), (Sloppy(1e-7), "the report says")])
def test_conformance_finds_wrong_and_boastful_backends(backend, match):
    with pytest.raises(AssertionError, match=match):
        lh.check_backend(backend)


def test_registration_and_a_missed_tolerance(monkeypatch):
    monkeypatch.setattr(registry, "_factories", dict(registry._factories))
    lh.register_backend("sloppy", lambda: Sloppy(honest=True))
    with pytest.warns(lh.AccuracyWarning, match="'sloppy' reached an error of 1.0e-03"):
        assert not lh.future_energy(lh.models.heat(4).system, 4, 0.5, backend="sloppy").report.converged
    with pytest.raises(lh.InputError, match="registered already"):
        lh.register_backend("dense", Sloppy)
