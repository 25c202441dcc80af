"""Limits and norms of plants that are stiff, lightly damped, or in odd units."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lowrank_hinf as lh
from lowrank_hinf.adapters.control import system_to_nlsys, to_state_space

P = lh.PolynomialSystem
SADDLE = P([[0, 1], [1, 0]], [[0, 0], [1, 0.5]])


@pytest.mark.parametrize("frequency", [400, 4e5])
def test_a_sampled_norm_resolves_a_resonance_between_the_samples(frequency):
    """No sensor sees the resonance and no control reaches it, so its peak gain of 48 / (2 × 8) stays."""
    A = scipy.linalg.block_diag(-1, [[-8, frequency], [-frequency, -8]])
    plant = P(A, [[1, 1], [0, 0], [48, 0]], [1, 1, 0])
    K = lh.hinf_controller(plant, disturbances=[0], sensors=[1, 0, 0], noise=0.3)
    assert K.sampled(0.1).gamma == pytest.approx(3.0, rel=5e-3)


def test_the_limit_of_a_stiff_plant():
    """The two Riccati equations in 50 digits put it between 1.6404 and 1.6406."""
    A = [[-1, 0, 0, 0], [0, -1e6, 0, 0], [-1, 1, -0.01, 0], [0, 0, 1, -0.01]]
    plant = P(A, [[0, 1], [1e6, 0], [0, 0], [0, 0]], [0, 0, 0, 1])
    K = lh.hinf_controller(plant, 1.8, disturbances=[0], sensors=[-1, 1, 0, 0], noise=1e-5)
    assert K.report.limit == pytest.approx(1.6405, abs=1e-4) and K.report.limit < K.gamma < 1.8


def test_a_nearly_integrating_weight_is_not_on_the_axis():
    plant = P([[-1, 0, 0], [0, -1e4, 0], [-1, 1, -1e-6]], [[0, 1], [1e4, 0], [0, 0]], [0, 0, 1])
    K = lh.hinf_controller(plant, disturbances=[0], sensors=[-1, 1, 0], noise=1e-6)
    s = 1j * np.geomspace(1e-8, 1e6, 500)
    law = np.array([(K.C @ np.linalg.solve(each * np.eye(len(K.A)) - K.A, K.B)).item() for each in s])
    reference, sensitivity = 1e4 / (s + 1e4), 1 / (1 + law / (s + 1))
    gains = np.abs(sensitivity * reference) * np.hypot(np.abs(1 / (s + 1e-6)), np.abs(law))
    assert gains.max() == pytest.approx(K.gamma, rel=1e-3) and K.report.limit < 1.306


def test_a_limit_is_never_above_the_norm_without_control():
    with pytest.warns(lh.AccuracyWarning, match="may be lower.*float64"):
        assert lh.smallest_gamma(P(np.diag([-1, -1 - 1e-6]), [1, 1], [1, -1]), "controller") <= 1e-6


@pytest.mark.parametrize("kind", ["regulator", "controller"])
def test_a_sharp_resonance_beside_a_large_plant(kind):
    n, decay = 200, 50e-8
    s = np.arange(1, n + 1) / (n + 1)
    rod = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2 / 10
    B = np.c_[np.r_[s > 0.6, 0, 10 * decay], np.r_[s < 0.4, 0, 0]]
    plant = P(sp.block_diag([rod, [[-decay, 50], [-50, -decay]]], "csr"), B, np.r_[np.ones(n) / n, 1, 0])
    with warnings.catch_warnings(action="ignore", category=lh.AccuracyWarning):  # rounding of the peak is about 1e-5
        assert lh.smallest_gamma(plant, kind, disturbances=[0]) == pytest.approx(5.007, abs=1e-3)


@pytest.mark.parametrize("R", [1e-4, 1e4])
def test_the_limit_of_a_game_in_other_units(R):
    assert lh.smallest_gamma(SADDLE, "regulator", disturbances=[1], R=R) == pytest.approx(0.5 * np.sqrt(R), rel=1e-6)


@pytest.mark.parametrize("options", [{"gamma": 1e-300}, {"noise": 1e-300}, {"noise": 1e300}])
def test_numbers_beyond_the_range(options):
    with pytest.raises(lh.InputError, match=next(iter(options))):
        lh.hinf_controller(SADDLE, disturbances=[1], **options)


def test_python_control_joins_sensors_by_their_own_names():
    plant = P([[0, 1], [1, 0]], [0, 1], [1, 0])
    K = to_state_space(lh.hinf_controller(plant, sensors=[0, 1]))
    parts = [system_to_nlsys(plant, sensors=[0, 1]), K]
    loop = control.interconnect(parts, inplist=["u[0]"], outlist=["y[0]"], check_unused=False)
    assert K.input_labels == ["sensor[0]"]
    assert loop.linearize(np.zeros(loop.nstates), [0]).poles().real.max() < 0
    assert to_state_space(lh.hinf_controller(plant, sensors=[1, 0])).input_labels == ["y[0]"]


def test_the_filters_of_warnings_are_never_touched(monkeypatch):
    lh.hinf_controller(SADDLE, disturbances=[1])  # an import may add its own
    before = list(warnings.filters)
    monkeypatch.setattr(warnings, "catch_warnings", None)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda k: lh.hinf_controller(SADDLE, disturbances=[1], noise=k), range(1, 5)))
    monkeypatch.undo()
    assert warnings.filters == before
