"""`adapters.casadi.to_function`, against the library's own values and, compiled, through C."""

import ctypes
import shutil
import subprocess

import casadi
import numpy as np
import pytest
from rescaling import Units
from support import error, general_system, van_der_pol

import lowrank_hinf as lh
from lowrank_hinf.adapters.casadi import to_function
from lowrank_hinf.adapters.control import system_to_nlsys

HEAT = lh.models.heat(24)


def general(J=None, decades=0):
    """Every kind of term, in units that differ by so many decades."""
    old, units = general_system(1, 4, 2), Units(np.logspace(-decades, decades, 4), np.logspace(decades, 0, 4), 1, 50.0)
    D = [[0.3, 0.1], [0, -0.2]]
    return units.system(lh.PolynomialSystem(old.A, old.B, old.C, old.F, old.E, old.G, old.H, D, J)), 0.2 / units.states


def energies():
    system, x = general([[1, 2, 0, -1]], 4)
    yield lh.future_energy(system, 4, 0.5), x
    weight = {1: np.random.default_rng(1).standard_normal((4, 4)) / 10}
    yield lh.regulator(general()[0], 5, np.eye(4), [[2, 1], [1, 3]], np.full((4, 2), 0.1), r=weight), np.full(4, 0.1)
    yield lh.past_energy(general()[0], 3, 0.5), np.full(4, 0.1)
    for backend in (lh.Tucker(1e-3, HEAT.x0), lh.TensorTrain(1e-3, HEAT.x0)):
        yield lh.future_energy(HEAT.system, 4, 1.0, backend=backend), 3 * HEAT.x0


@pytest.mark.slow
def test_energies_and_their_controllers_with_derivatives():
    for energy, x in energies():
        V, law = to_function(energy), energy.controller()
        assert float(V(x)) == pytest.approx(energy(x), rel=1e-10)
        assert error(V.jacobian()(x, 0).full()[0] * x, energy.gradient(x) * x) < 1e-10
        assert error(to_function(law)(x).full()[:, 0], law(x)) < 1e-10
        assert error(to_function(law).expand().jacobian()(x, 0).full() * x, law.jacobian(x) * x) < 1e-9


def test_energies_of_other_arguments():
    for solve in (lh.dual_past_energy, lh.reach_energy):
        energy = solve(HEAT.system, 4, 0.5)
        z = np.linspace(0.01, 0.02, energy.coefficient(2).shape[0])
        assert float(to_function(energy)(z)) == pytest.approx(energy(z), rel=1e-10)


@pytest.mark.parametrize("J", [None, [[1, 2, 0, -1]]])
def test_systems_in_any_units(J):
    (system, _), u = general(J, 5), np.array([0.01, -0.02])
    x = np.array([0.1, 0.1, 0.2, 0.3]) / np.logspace(-5, 5, 4)
    expected = system_to_nlsys(system).dynamics(0, x, u)
    rate = to_function(system)
    symbols = casadi.SX.sym("x", 4), casadi.SX.sym("u", 2)
    for function in (rate, casadi.Function("of_scalars", symbols, [rate(*symbols)])):
        assert function(x, u).full()[:, 0] == pytest.approx(expected, rel=1e-9)


def test_a_system_against_its_equations():
    rate = to_function(van_der_pol().system)([0.5, 2], 0.3).full()[:, 0]
    assert rate == pytest.approx([2, 2 * (1 - 0.25) * 2 - 0.5 + 1.5 * 0.3])


@pytest.mark.slow
def test_a_fitted_controller_keeps_its_limits_and_has_slopes_at_its_centres(limited):
    law = to_function(limited)
    for x in ([0, 0], [2, 1], [-1, 2], [0.3, -0.2], [50, -70], [1e200, 0]):
        assert float(law(x)) == pytest.approx(limited(x)[0], abs=1e-7) and -1 <= float(law(x)) <= 0.8
        assert law.jacobian()(x, 0).full() == pytest.approx(limited.jacobian(x), abs=1e-6)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.slow
def test_generated_c_gives_the_same_numbers(limited, tmp_path):
    energy, x, u = lh.future_energy(HEAT.system, 4, 1.0, backend=lh.Tucker(1e-3, HEAT.x0)), HEAT.x0, np.ones(4)
    cases = {
        "value": (energy, [x], energy(x)),
        "series": (energy.controller(), [x], energy.controller()(x)),
        "fitted": (limited, [np.array([0.4, 0.2])], limited([0.4, 0.2])),
        "rate": (HEAT.system, [x, u], system_to_nlsys(HEAT.system).dynamics(0, x, u)),
    }
    generator, functions = casadi.CodeGenerator("all.c"), {name: to_function(cases[name][0], name) for name in cases}
    for function in functions.values():
        generator.add(function)
    generator.generate(f"{tmp_path}/")
    subprocess.run(["cc", "-shared", "-fPIC", "all.c", "-o", "all.so", "-lm"], cwd=tmp_path, check=True)
    library = ctypes.CDLL(str(tmp_path / "all.so"))

    def pointers(arrays, count):
        return (ctypes.c_void_p * count)(*(array.ctypes.data for array in arrays))

    for name, (_, arguments, expected) in cases.items():
        sizes = [ctypes.c_longlong() for _ in range(4)]
        library[f"{name}_work"](*map(ctypes.byref, sizes))
        found, work = np.zeros(np.size(expected)), [np.zeros(size.value + 1) for size in sizes[2:]]
        given = pointers(arguments, sizes[0].value), pointers([found], sizes[1].value)
        assert library[name](*given, *(ctypes.c_void_p(array.ctypes.data) for array in work), 0) == 0
        assert error(found, expected) < 1e-7


def test_bad_input(memory):
    with pytest.raises(lh.InputError, match="not a function"):
        to_function(lambda x: x)
    with pytest.raises(lh.InputError, match="name must be"):
        to_function(HEAT.system, "my model")
    energy = lh.future_energy(HEAT.system, 6, 1.0, backend="dense")
    memory(5e7)
    with pytest.raises(lh.TooLargeError, match="compress the energy"):
        to_function(energy)


@pytest.mark.slow
def test_a_limited_law_keeps_its_limits_and_passes_on_nan(limited):
    energy = van_der_pol(4)
    law, X = energy.controller(limits=(-1, 0.8)), [[0.1, 0.1], [0.0, 3.0], [0.0, -3.0]]
    assert law(X)[:, 0].tolist() == [energy.controller()(X)[0, 0], -1, 0.8] and law.degree == 3
    assert [float(to_function(law)(x)) for x in X] == pytest.approx(law(X)[:, 0])
    assert not law.jacobian(X[1]).any()
    assert all(np.isnan(float(to_function(each)([np.nan, 1]))) for each in (law, limited))


def test_a_function_serves_as_a_controller():
    law = van_der_pol().controller()
    first, second = (lh.simulate(van_der_pol().system, [1, 0], (0, 1), each) for each in (law, to_function(law)))
    assert error(first.states[-1], second.states[-1]) < 1e-7


def test_an_energy_that_is_zero():
    energy = lh.future_energy(lh.PolynomialSystem(-1, 1, 0), 3, 1.0)
    assert float(to_function(energy)(2.0)) == 0 == float(to_function(energy.controller())(2.0))
