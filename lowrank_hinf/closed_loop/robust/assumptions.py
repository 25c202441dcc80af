"""The assumptions of the standard H∞ problem, each with the words in which a plant that breaks it is refused.

The controls must stabilise the plant, and the measurements detect it. D_zu must have full column rank, and D_yw full
row rank. Neither the path from u to z nor that from w to y may have a zero on the imaginary axis.
"""

import numpy as np

from ...errors import InfeasibleError, InputError, SolveError
from ...numerics.linalg.failures import NoStabilisingSolution, format_mode, states_in
from ...numerics.linalg.sylvester import balancing
from ...numerics.runtime.checks import EPS, Array

SHIFT_THE_WEIGHT = "if it is a pole of a weight, move it a little to the left, as in 1/(s + 0.001)"
_DEPENDENT = 100 * EPS  # the least singular value of a block of D with unit columns, below which it is rounding
_ON_AXIS = 1e-7  # of the matrix, for a real part; rounding moves a double eigenvalue by about the root of EPS
_PART_OF_COMBINATION = 0.01  # of the largest share, for a signal that a message names


def require_weighted_controls(Dzu: Array, first_input: int) -> None:
    """The controls are the plant's inputs from this one on."""
    free = _dependent_columns(Dzu)
    if free:
        subject = _named("control", "input", [first_input + j for j in free])
        raise InputError(
            f"{subject} has no weight at high frequencies, as D₁₂ from the controls to z lacks full column rank, so "
            "the best gain is infinite; add an output z = ε u with a small ε, or a weight on K S that does not roll off"
        )


def require_noisy_measurements(Dyw: Array, first_output: int) -> None:
    """The measurements are the plant's outputs from this one on."""
    exact = _dependent_columns(Dyw.T)
    if exact:
        subject = _named("measurement", "output", [first_output + i for i in exact])
        raise InputError(
            f"{subject} has no noise at high frequencies, as D₂₁ from w to the measurements lacks full row rank, so "
            "the best gain is infinite; add an input v that enters it as y + ε v, with a small ε"
        )


def explain_regulator(failure: NoStabilisingSolution) -> str:
    """Say why no state feedback stabilises the plant at a finite cost of z."""
    if failure.cause == "marginal":
        return _hidden_from_z(failure.mode, failure.states)
    return (
        f"the plant is not stabilisable: no control reaches the mode at {failure.mode}{failure.states}, which does not "
        f"decay by itself; add a control that does, or, {SHIFT_THE_WEIGHT}"
    )


def control_failure(A: Array, zero_dynamics: Array, basis: Array) -> SolveError:
    """Say why the state feedback of a small plant has no Riccati solution for any gamma.

    `zero_dynamics` is A under the input that cancels all of z that it can. `basis` leads to the user's states.
    """
    zero = _on_axis(zero_dynamics)
    if zero is None:
        return _unresolved("state feedback", "let the controls reach each slow or unstable mode well")
    if (shape := _mode_at(A, zero)) is not None:
        return InfeasibleError(_hidden_from_z(format_mode(zero), states_in(basis @ shape)))
    return InfeasibleError(
        f"the path from the controls to z has a zero on the imaginary axis, at {format_mode(zero)} to rounding, so a "
        "control of that frequency costs nothing; add an output z = ε u with a small ε, or move that zero of the "
        "plant or of a weight a little to the left"
    )


def estimation_failure(A: Array, zero_dynamics: Array, basis: Array) -> SolveError:
    """Say the same of the estimator. `zero_dynamics` is that of the transposed plant."""
    zero = _on_axis(zero_dynamics)
    if zero is None:
        return _unresolved("estimator", "let the sensors see each slow or unstable mode well above their noise")
    if (shape := _mode_at(A, zero)) is not None:
        return InfeasibleError(
            f"no disturbance reaches the mode at {format_mode(zero)}{states_in(basis @ shape)}, which lies on the "
            "imaginary axis, so the best estimator never corrects it; add a small disturbance that does, such as one "
            "at the plant's input, or move that pole a little to the left"
        )
    return InfeasibleError(
        f"the path from w to the measurements has a zero on the imaginary axis, at {format_mode(zero)} to rounding, so "
        "they have no noise at that frequency; add an input v that enters them as y + ε v with a small ε, or move "
        "that zero of the plant or of a weight a little to the left"
    )


def _hidden_from_z(mode: str, states: str) -> str:
    return (
        f"the mode at {mode}{states} lies on the imaginary axis and is hidden from the outputs whose gain is bounded; "
        "add an output that weighs it, or move that pole a little to the left"
    )


def _unresolved(equation: str, remedy: str) -> SolveError:
    return SolveError(
        f"our Riccati solver cannot resolve the {equation} of this plant in float64; bring its fastest and its slowest "
        f"time scale closer together, or {remedy}"
    )


def _dependent_columns(D: Array) -> list[int]:
    """Give the numbers of some columns that have a combination which vanishes, whatever their units."""
    sizes = np.abs(D).max(axis=0)
    if not sizes.all():
        return [int(np.argmin(sizes))]
    _, values, right = np.linalg.svd(np.linalg.qr(D / sizes, mode="r"))
    if len(values) == D.shape[1] and values[-1] > _DEPENDENT * values[0]:
        return []
    shares = np.abs(right[-1])
    return np.flatnonzero(shares > _PART_OF_COMBINATION * shares.max()).tolist()


def _named(role: str, port: str, numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"the {role} at {port} {numbers[0]}"
    return f"a combination of the {role}s at {port}s {', '.join(map(str, numbers))}"


def _on_axis(A: Array) -> complex | None:
    """Give the eigenvalue nearest to the imaginary axis, put on it, if rounding could have moved it from there."""
    values = np.linalg.eigvals(A)
    nearest = values[np.abs(values.real).argmin()]
    rounding = _ON_AXIS * np.abs(values).max()
    if abs(nearest.real) > rounding:
        return None
    return complex(0, nearest.imag if abs(nearest.imag) > rounding else 0)


def _mode_at(A: Array, value: complex) -> Array | None:
    """Give the eigenvector, if A has this eigenvalue to rounding."""
    d = balancing(A)
    _, gaps, right = np.linalg.svd(A * d / d[:, None] - value * np.eye(len(A)))
    is_eigenvalue = gaps[-1] <= _ON_AXIS**2 * len(A) * max(gaps[0], abs(value))
    return np.abs(d * right[-1]) if is_eigenvalue else None
