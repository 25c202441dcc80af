"""Balanced truncation of a large stable pencil, to the accuracy that a norm needs."""

from collections.abc import Callable, Sequence

import numpy as np

from ...errors import SolveError, warn_accuracy
from ..runtime.checks import Array
from .failures import format_mode
from .gramians import Gramians
from .lowrank import principal_factor, unit_norm
from .pencil import Pencil
from .square_root import HankelFactors
from .tall import inner, times

_ACCURACIES = 2e-6, 2e-9  # of each Gramian's factor: at first, and where a sharp resonance has come out wrong
_LEAST_VALUE = 1e-10  # of the Hankel singular values that are kept
_MOST_ORDER = 1000
_SHARP = 1e-3  # a damping ratio below which a small error in a pole changes the peak of its resonance
_MOST_PEAKS = 6  # that are compared with the full model, each at the cost of a factorisation
_PEAK_ERROR = 1e-4  # of the highest gain


def balanced_bases(
    loop: Pencil, inputs: Sequence[Array], outputs: Callable[[Array], Sequence[Array]]
) -> tuple[Array, Array]:
    """V and W with WᵀE V = I. Each block of the `inputs` counts alike, whatever its units, and so for the outputs.

    ``outputs(U)`` gives their transposes. They need only hold on the span of U, so that even n of them are few. The
    sharpest resonances are compared with those of the full model, and earn a warning if they stay wrong.
    """
    gramians = Gramians(loop)

    def factor(blocks: Sequence[Array], accuracy: float, adjoint: bool) -> Array:
        sources = [principal_factor(unit_norm(block), accuracy / 10) for block in blocks if block.any()]
        parts = [unit_norm(gramians.factor(source, accuracy, _MOST_ORDER, adjoint)) for source in sources]
        return principal_factor(parts, accuracy / 100, _MOST_ORDER) if parts else np.zeros((loop.n, 0))

    for accuracy in _ACCURACIES:
        reached = factor(inputs, accuracy, False)
        seen = outputs(reached) if reached.size else []
        observed = factor(seen, accuracy, True)
        if not gramians.converged and accuracy == _ACCURACIES[0]:
            raise SolveError(
                "the plant is too lightly damped for its size: its Gramians do not converge; add damping, or use a "
                "coarser model"
            )
        if not observed.size:
            return observed, observed
        V, W = _balanced(loop, reached, observed)
        if (pole := _wrong_resonance(loop, V, W, _side_by_side(inputs), _side_by_side(seen))) is None:
            return V, W
        mode = format_mode(pole)
    warn_accuracy(
        f"our reduction of the plant does not resolve its resonance at {mode}, so norms and limits of "
        "gamma may be wrong; damp that mode, or use a coarser model"
    )
    return V, W


def _balanced(loop: Pencil, reached: Array, observed: Array) -> tuple[Array, Array]:
    hankel = HankelFactors.of(inner(observed, loop.mass(reached)), _LEAST_VALUE)
    V = loop.projected(times(reached, hankel.trials))
    W = loop.projected(times(observed, hankel.tests))
    return V, times(W, np.linalg.inv(inner(W, loop.mass(V)).T))


def _side_by_side(blocks: Sequence[Array]) -> Array:
    return np.hstack([unit_norm(block) for block in blocks])


def _wrong_resonance(loop: Pencil, V: Array, W: Array, B: Array, C_transposed: Array) -> complex | None:
    """A sharp pole of the projection at whose frequency the full model responds otherwise, if there is one."""
    A = inner(W, loop.apply(V))
    poles = np.linalg.eigvals(A)
    sharp = poles[np.abs(poles.real) < _SHARP * poles.imag]
    if not len(sharp):
        return None
    small_B = inner(W, B)
    small_C = inner(C_transposed, V)
    responses = [small_C @ np.linalg.solve(A - 1j * pole.imag * np.eye(len(A)), small_B) for pole in (*sharp, 0j)]
    gains = np.linalg.norm(responses, axis=(1, 2))
    for j in np.argsort(-gains[:-1] * sharp.imag / np.abs(sharp.real))[:_MOST_PEAKS]:
        full = C_transposed.T @ loop.solver(complex(0, sharp[j].imag))(loop.projected(B) + 0j)
        if np.linalg.norm(full - responses[j]) > _PEAK_ERROR * gains.max():
            return complex(sharp[j])
    return None


def spanning_rows(weight: Callable[[Array], Array], U: Array) -> Array:
    """Columns L with L Lᵀ = |Q| on the span of U, where `weight` applies the symmetric Q (Nyström's approximation)."""
    values, vectors = np.linalg.eigh(inner(U, weighted := weight(U)))
    kept = np.abs(values) > _LEAST_VALUE * np.abs(values).max(initial=0)
    return times(weighted, vectors[:, kept] / np.sqrt(np.abs(values[kept])))
