"""Every backend, and `exact_terms`, against values from the authors' MATLAB code (NLbalancing and PPR)."""

import json

import numpy as np
import pytest
from support import ENERGY, SHARED, needs_shared

import lowrank_hinf as lh

METHODS = [name for name in lh.backends.backend_names() if name != "auto"] + ["exact_terms"]
A, B = [[-1, 1], [0, -1]], [1, 1]
TWO_STATE = lh.PolynomialSystem(A, B, [1, 1], F={2: [[0, 0, 0, -1], [0, 0, 0, 0]]})
BILINEAR = lh.PolynomialSystem(A, B, [1, 0], F=TWO_STATE.F, G={1: [[0, 2], [0, 0]]})
CASES = [
    (
        TWO_STATE,
        0.5,
        [0.25, -0.25],
        [2.7061351411e-3, 7.0592854465e-4, 3.6020358343e-5, -1.7606018464e-6, 6.962204663e-8],
    ),
    (
        TWO_STATE,
        -0.1,
        [-0.1, 0.3],
        [6.6802822805e-2, -2.1592757088e-2, 5.5532551655e-3, -2.2435524944e-3, 1.2324336254e-3],
    ),
    (
        BILINEAR,
        0.5,
        [0.25, -0.25],
        [7.1542568432e-3, -4.2168973803e-4, 4.5141960042e-5, 1.0420745853e-5, 4.2932279413e-7],
    ),
    (BILINEAR, 0.0, [-0.1, 0.3], [6.25e-3, -2.25e-3, 3.375e-4, 0, 0]),
    (
        lh.models.f8_aircraft().system,
        1.0,
        [0.2, -0.1, 0.05],
        [6.6560852249e-3, 4.4115732735e-4, 5.6888038656e-4, 1.0238749323e-4, 8.0103527094e-5],
    ),
]


def terms_by(method, system, X, degree, eta, kind):
    if method == "exact_terms":
        return lh.exact_terms(system, X, degree, eta, kind)
    tight = {"tucker": lh.Tucker(tol=3e-8, states=X), "tt": lh.TensorTrain(tol=3e-8, states=X)}
    return ENERGY[kind](system, degree, eta, backend=tight.get(method, method)).terms(X)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("system", "eta", "x", "expected"), CASES)
def test_published_values(method, system, eta, x, expected):
    assert list(terms_by(method, system, x, 6, eta, "future").values()) == pytest.approx(expected, rel=1e-7, abs=1e-16)


def shared_runs():
    cases = json.loads((SHARED / "reference/expected.json").read_text()) if SHARED.is_dir() else {}
    return [
        pytest.param(name, case["states"], run, id=f"{name}-{run['kind']}-{run['eta']}")
        for name, case in cases.items()
        for run in case["runs"]
    ]


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "states", "run"), shared_runs())
def test_reference_models(method, name, states, run):
    system = lh.load_system(SHARED / f"reference/{name}.mat")
    found = terms_by(method, system, states, run["degree"], run["eta"], run["kind"])
    for k, expected in enumerate(np.transpose(run["terms"]), 2):
        assert np.linalg.norm(found[k] - expected) <= 1e-7 * np.linalg.norm(expected) + 1e-18
