"""Stability of a large sparse pencil.

An ADI step multiplies the part of the residual along a mode by |λ + p| / |λ - p|, which is below 1 only for a
stable λ. A random start has a part of order 1 along every mode. So if it dies out, all modes are stable, with a chance
of about 1e-6 of missing one; and if it does not, what is left points at an unstable mode.
"""

from dataclasses import dataclass

import numpy as np

from ...errors import SolveError
from ..runtime.checks import Array
from ..runtime.progress import progress
from .adi import MOST_STEPS, Adi
from .pencil import Pencil


@dataclass(frozen=True, eq=False)
class Mode:
    """An eigenvalue with a real basis V of its invariant subspace: A V = E V S."""

    value: complex
    V: Array
    S: Array
    marginal: bool


def unstable_mode(pencil: Pencil, most_steps: int = MOST_STEPS) -> Mode | None:
    """A mode that is not stable, or None if all are. Raises `SolveError` if neither can be shown."""
    adi = Adi(pencil, np.random.default_rng(1).standard_normal((pencil.n, 2)))
    sizes = [float(np.linalg.norm(adi.residual))]
    has_poles = False
    with progress("checking stability") as advance:
        while adi.steps < most_steps and sizes[-1] < 1e100:
            adi.step()
            advance(1)
            sizes.append(float(np.linalg.norm(adi.residual)))
            if sizes[-1] < 1e-3:
                return None
            if adi.choosing and sizes[-1] > 0.5 * sizes[-4:][0] and (mode := _dominant_mode(adi)):
                return mode
            if not has_poles and adi.schur_forms >= 1:
                has_poles = True
                if _is_stable(pencil.schur_form().poles, pencil.rate_floor):
                    return None
    raise SolveError(
        f"stability could not be verified in {adi.steps} steps: many poles lie close to the imaginary axis"
    )


def eigenvector(pencil: Pencil, value: complex, v: Array | None = None) -> Array:
    """The one whose eigenvalue is nearest to `value`, by a few steps of inverse iteration from v."""
    v = np.random.default_rng(0).standard_normal((pencil.n, 1)) if v is None else v
    solve = pencil.solver(value + 1e-7 * abs(value) + pencil.rate_floor)
    for _ in range(3):
        v = solve(pencil.mass(v))
        v /= np.linalg.norm(v)
    return v


def _is_stable(poles: Array, floor: float) -> bool:
    return bool((poles.real < -floor - 1e-9 * np.abs(poles)).all())


def _dominant_mode(adi: Adi) -> Mode | None:
    pencil, floor = adi.pencil, adi.pencil.rate_floor
    values, basis, vectors, shares = adi.ritz_pairs()
    for i in np.argsort(-shares)[:3]:
        value = values[i]
        if not _is_stable(value, floor):
            v = basis @ (vectors[:, i : i + 1] if value.imag else vectors[:, i : i + 1].real)
            if _residual(pencil, v, value) < 1e-2 * abs(value) + 10 * floor and (mode := _refine(pencil, v, value)):
                return mode
    return None


def _residual(pencil: Pencil, v: Array, value: complex) -> float:
    Ev = pencil.mass(v)
    return float(np.linalg.norm(pencil.apply(v) - value * Ev) / np.linalg.norm(Ev))


def _refine(pencil: Pencil, v: Array, value: complex) -> Mode | None:
    """Inverse iteration. None if it ends at a stable eigenvalue, or at none."""
    floor = pencil.rate_floor
    for _ in range(8):
        if v.dtype.kind == "c" and abs(value.imag) < 1e-7 * abs(value):
            v = (v / v.flat[np.argmax(np.abs(v))]).real
        shift = value if v.dtype.kind == "c" else value.real
        v = eigenvector(pencil, shift, v)
        Ev = pencil.mass(v)
        value = complex(np.vdot(Ev, pencil.apply(v)) / np.vdot(Ev, Ev))
        if _residual(pencil, v, value) < 1e-12 * abs(value) + floor:
            break
    else:
        return None
    margin = floor + 1e-12 * abs(value)
    if value.real < -margin:
        return None
    if v.dtype.kind != "c":
        return Mode(value, v, np.array([[value.real]]), value.real <= margin)
    V = np.linalg.qr(np.hstack([v.real, v.imag]))[0]
    if abs(value.imag) < 1e-2 * abs(value):  # nearly a Jordan block, whose second direction the eigenvector blurs
        solve = pencil.solver(value.real + 1e-3 * abs(value) + 3 * abs(value.imag))
        for _ in range(12):
            V = np.linalg.qr(solve(pencil.mass(V)))[0]
    return Mode(value, V, np.linalg.lstsq(pencil.mass(V), pencil.apply(V), rcond=None)[0], value.real <= margin)
