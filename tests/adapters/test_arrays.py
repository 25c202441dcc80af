"""`adapters.arrays.to_function` in JAX, in the strict standard, and in PyTorch where that is installed."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special
from rescaling import Units
from support import error, general_system, van_der_pol

import lowrank_hinf as lh
from lowrank_hinf.adapters.arrays import to_function
from lowrank_hinf.plants.systems.system import dynamics_of

HEAT = lh.models.heat(24)
NAMES = "constrained", "regulator", "tucker", "sparse", "tt"


def namespace(name):
    xp = pytest.importorskip(name)
    if name == "jax.numpy":
        pytest.importorskip("jax").config.update("jax_enable_x64", True)
    return xp


@pytest.fixture(params=["array_api_strict", "jax.numpy", "torch"])
def xp(request):
    return namespace(request.param)


def applied(thing, xp, *arguments):
    function = to_function(thing, xp)
    if xp.__name__ == "jax.numpy":  # one compilation, in the place of one for each operation
        function = pytest.importorskip("jax").jit(function)
    return np.from_dlpack(function(*map(xp.asarray, arguments)))


def general(J=None, decades=0):
    """Every kind of term, in units that differ by so many decades."""
    old, units = general_system(1, 4, 2), Units(np.logspace(-decades, decades, 4), np.logspace(decades, 0, 4), 1, 50.0)
    D = [[0.3, 0.1], [0, -0.2]]
    return units.system(lh.PolynomialSystem(old.A, old.B, old.C, old.F, old.E, old.G, old.H, D, J)), 0.2 / units.states


@cache
def solved(name):
    """An energy, and a batch of states of the shape (2, 3, n)."""
    rng = np.random.default_rng(1)
    if name == "constrained":
        system, x = general([[1, 2, 0, -1]], 4)
        energy = lh.future_energy(system, 4, 0.5)
    elif name == "regulator":
        system, x = general()
        weights = np.eye(4), [[2, 1], [1, 3]], np.full((4, 2), 0.1)
        energy = lh.regulator(system, 5, *weights, r={1: rng.standard_normal((4, 4)) / 10})
    else:
        backend = {"tucker": lh.Tucker, "sparse": lh.SparseTucker, "tt": lh.TensorTrain}[name]
        energy, x = lh.future_energy(HEAT.system, 6, 1.0, backend=backend(1e-3, HEAT.x0)), 3 * HEAT.x0
    return energy, x * (1 + 0.2 * rng.standard_normal((2, 3, len(x))))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_energies_and_controllers(name, xp):
    energy, X = solved(name)
    assert error(applied(energy, xp, X), energy(X)) < 1e-10
    assert error(applied(energy.controller(), xp, X), energy.controller()(X)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regulator", "sparse", "tt"])
def test_jax_transformations(name):
    (energy, X), jnp, jax = solved(name), namespace("jax.numpy"), pytest.importorskip("jax")
    gradients = jax.jit(jax.vmap(jax.grad(to_function(energy, jnp))))(X[0])
    assert error(gradients, energy.gradient(X[0])) < 1e-10
    law = energy.controller(3)
    assert error(jax.jit(jax.jacfwd(to_function(law, jnp)))(X[0, 0]), law.jacobian(X[0, 0])) < 1e-10


@pytest.mark.parametrize("name", NAMES)
def test_autograd(name):
    torch = namespace("torch")
    energy, X = solved(name)
    states = torch.tensor(X, requires_grad=True)
    to_function(energy, torch)(states).sum().backward()
    assert error(states.grad.numpy(), energy.gradient(X)) < 1e-10


def test_precision_shapes_and_whole_numbers(xp):
    energy = van_der_pol(4)
    function = to_function(energy, xp)
    single = function(xp.asarray([0.5, -0.25], dtype=xp.float32))
    assert single.dtype == xp.float32 and tuple(single.shape) == ()
    assert float(single) == pytest.approx(energy([0.5, -0.25]), rel=1e-5)
    assert float(function(xp.asarray([0, 1]))) == pytest.approx(energy([0, 1]), rel=1e-5)
    assert tuple(function(xp.zeros((0, 2))).shape) == (0,)
    with pytest.raises(lh.InputError, match=r"shape \(2,\)"):
        function(xp.zeros((2, 3)))


def test_the_device_is_kept():
    xp = namespace("array_api_strict")
    device = xp.Device("device1")
    law = van_der_pol(4).controller(limits=(-1, 1))
    assert to_function(law, xp)(xp.asarray([[0.5, 2.0]], device=device)).device == device


@pytest.mark.parametrize("J", [None, [[1, 2, 0, -1]]])
def test_systems_in_any_units(J, xp):
    (system, _), u = general(J, 5), np.array([0.01, -0.02])
    x = np.array([0.1, 0.1, 0.2, 0.3]) / np.logspace(-5, 5, 4)
    expected = lh.adapters.control.system_to_nlsys(system).dynamics(0, x, u)
    assert applied(system, xp, np.array([x, x]), u) == pytest.approx(np.array([expected] * 2), rel=1e-10)


@pytest.mark.parametrize("lumped", [False, True])
def test_a_sparse_model_with_rows_of_any_length(lumped, xp):
    old, rng = lh.models.burgers(200).system, np.random.default_rng(0)
    A = old.A + sp.eye_array(199, 1) @ sp.csr_array(rng.standard_normal((1, 199)))
    system = lh.PolynomialSystem(A, old.B, old.C, old.F, sp.diags_array(old.E.sum(axis=1)) if lumped else old.E)
    X, U = rng.standard_normal((3, 199)), rng.standard_normal((3, 4))
    assert error(applied(system, xp, X, U), dynamics_of(system).rate(X.T, U.T).T) < 1e-10


def test_a_plant_that_is_not_polynomial(xp):
    def rate(x, u):
        return [np.arctan(x[1]) + np.maximum(x[0] - 1, 0), np.sin(x[0]) / (2 + x[1] ** 2) + np.exp(x[0]) * u[0]]

    X, U = np.array([[0.3, -0.7], [1.5, 0.2]]), np.array([[0.4], [-1.0]])
    assert error(applied(lh.NonlinearSystem.from_function(rate, 2, 1), xp, X, U), list(map(rate, X, U))) < 1e-12


def test_erf(xp):
    plant, x = lh.NonlinearSystem.from_function(lambda x, u: u - scipy.special.erf(x), 1, 1), np.array([0.5])
    if xp.__name__ == "array_api_strict":
        with pytest.raises(lh.InputError, match="erf"):
            applied(plant, xp, x, x)
    else:
        assert applied(plant, xp, x, x) == pytest.approx(x - scipy.special.erf(x))


@pytest.mark.slow
def test_a_fitted_and_limited_law(xp):
    law, X = fitted(), np.linspace(-3, 3, 9)[:, None]
    assert error(applied(law, xp, X), law(X)) < 1e-10


@cache
def fitted():
    energy = lh.future_energy(lh.PolynomialSystem(A=-1, B=1, C=1, F={3: -1}), 2, 1.0)
    return lh.fit_controller(energy, [[2.0], [-1.0]], limits=(-0.3, 0.3))


def test_mistakes():
    with pytest.raises(lh.InputError, match="an energy, a controller or a system"):
        to_function(np.eye(2), np)
    with pytest.raises(lh.InputError, match="namespace"):
        to_function(HEAT.system, "jax")
    with pytest.raises(lh.InputError, match="x and u"):
        to_function(HEAT.system, np)(HEAT.x0)
