"""`SymmetricTensor.from_tensorly`, against the full tensor, and in a plug-in."""

import types

import numpy as np
import pytest
import tensorly
from support import error, symmetrise
from tensorly.decomposition import tensor_train
from tensorly.random import random_cp, random_tt, random_tucker

import lowrank_hinf as lh
from lowrank_hinf.backends import Plan


def forms(n, k):
    tucker = random_tucker((n,) * k, [2, 3, 2, 1][:k], random_state=0)
    shared = random_tucker((n,) * k, [2] * k, random_state=1)
    shared.factors = [shared.factors[0]] * k
    return [tucker, shared, random_tt((n,) * k, 2, random_state=0), random_cp((n,) * k, 3, random_state=0)]


@pytest.mark.parametrize("k", [2, 3, 4])
def test_it_is_the_symmetric_part(k):
    for tensor in forms(5, k):
        assert error(lh.SymmetricTensor.from_tensorly(tensor).to_dense(), symmetrise(tensor.to_tensor())) < 1e-12


def test_it_stays_small_and_keeps_states_of_any_unit():
    units, rng = np.logspace(-12, 12, 3000), np.random.default_rng(0)
    train = tensorly.tt_tensor.TTTensor([core * units[:, None] for core in random_tt((3000,) * 9, 2, random_state=0)])
    w, x = lh.SymmetricTensor.from_tensorly(train), rng.standard_normal(3000) / units
    assert w(x) == pytest.approx(np.linalg.multi_dot([x @ core for core in train]).item(), rel=1e-9) and w.nbytes < 1e6


@pytest.mark.parametrize("tensor", [np.eye(2), random_tt((2, 3), 1), random_cp((3,), 1)])
def test_bad_input(tensor):
    with pytest.raises(lh.InputError, match="tensor"):
        lh.SymmetricTensor.from_tensorly(tensor)


class Trains:
    name = "trains"

    def plan(self, system, degree):
        return Plan(self.name, 0, 0)

    def solve(self, problem):
        found = problem.recurse(lambda A, b: tensor_train(lh.solve_kronecker_sum(A, b.to_dense()), 99))
        return problem.measured({k: tensor_train(w.to_dense(), 99) for k, w in found.items()}, np.eye(problem.system.n))


def test_a_plug_in_returns_its_own_trains(tmp_path):
    model = lh.models.burgers(5)
    found, true = (lh.future_energy(model.system, 4, 0.5, backend=backend) for backend in (Trains(), "dense"))
    found.save(tmp_path / "energy.h5")
    assert found.report.train_ranks[4]
    assert error(lh.load_energy(tmp_path / "energy.h5").controller()(model.x0), true.controller()(model.x0)) < 1e-10


class InAGraph:
    """As a tensor of PyTorch that requires a gradient: NumPy may read it only once it is detached."""

    def __init__(self, array):
        self.array, self.shape, self.ndim = array, array.shape, array.ndim

    def __array__(self, *arguments, **options):
        raise RuntimeError("detach it first")

    def detach(self):
        return types.SimpleNamespace(cpu=lambda: self.array)


def test_cores_that_require_a_gradient():
    cores = [np.arange(1.0, 4.0).reshape(1, 3, 1)] * 3
    train = tensorly.tt_tensor.TTTensor(list(cores))
    train.factors = list(map(InAGraph, cores))
    assert lh.SymmetricTensor.from_tensorly(train)(np.ones(3)) == pytest.approx(6**3)
