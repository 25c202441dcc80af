"""The default family of states: each is the sum of a smooth state and a reachable one, of equal norm.

Reachable is a state of the closed loop under white-noise input. Smooth is white noise passed through the loop's
resolvent at its slowest rate. That smooths nothing where a field does not diffuse, or where many poles lie together.
There the noise is first confined to the low modes of the mesh, which the graph of A gives whatever its poles are.
"""

import numpy as np
import scipy.sparse as sp

from ...numerics.linalg.factorization import factorize, has_few_entries, solved
from ...numerics.linalg.gramians import Gramians
from ...numerics.linalg.ladder import ROUGHLY
from ...numerics.linalg.lowrank import unit_norm
from ...numerics.linalg.pencil import Pencil
from ...numerics.linalg.tall import applied, column_norms, inner, times
from ...numerics.runtime.checks import Array, dense
from ...numerics.runtime.progress import progress
from ...numerics.runtime.threads import own_threads
from ..hjb.quadratic import Quadratic
from .basis import KEPT_SHARE
from .error_estimate import FEWEST_DRAWS
from .states import Interest

# The reachable half of the default family needs its shape only roughly, and leaves out what is rough in it.
REACH_ACCURACY, _REACH_TRUNCATION, _REACH_RANK, _REACH_INPUTS = 1e-3, 1e-4, 64, 32
_FEWEST_PASSES, _MOST_PASSES = 2, 6  # through the resolvent
_SMOOTH_RATE = 8  # a smooth state moves at no more than this multiple of the slowest rate
_NOISY_TERM = 4  # a term that sees only the smooth part changes by less with another pass
# The flatness of draws is the smallest of their singular values over the root-mean-square one. It is up to 0.05 for
# heat and for strings, about 0.2 for weak diffusion, which then needs ranks near 200, and above 0.5 for white noise.
_PILOT_DRAWS, _FLAT, _WHITE = 16, 0.08, 0.4
_WHITE_RANK, _MESH_RANK = 96, 144  # beyond these, states that a user gives serve far better than a longer search
_MESH_MODES, _SPARE_MODES, _MODE_PASSES = 24, 8, 4  # the last two are of the subspace iteration
_LEVEL_MODES = 4  # so many have about the same weight, and the weights of the others fall as 1 / their eigenvalue
_MESH_SPREAD = 2  # of the modes' eigenvalues, at least; those of a random or a complete graph lie together


def default_interest(quadratic: Quadratic, whole: Array, rng: np.random.Generator, count: int) -> Interest:
    """`whole` is a factor of the closed loop's Gramian of B, of unit norm and with columns of falling size."""
    with own_threads(), progress("states"):
        loop = quadratic.loop
        sizes, passes = column_norms(whole), _passes(quadratic)
        reachable = whole[:, : min(_REACH_RANK, (sizes > _REACH_TRUNCATION * sizes.max(initial=0)).sum())].copy()
        flatness = _flatness(loop, passes)
        modes = _mesh_modes(loop, passes) if flatness > _FLAT else None

        def draw(rng: np.random.Generator, count: int) -> Array:
            if modes is None:
                smooth = _smoothed(loop, rng.standard_normal((loop.n, count)), passes)
            else:
                smooth = unit_norm(times(modes, rng.standard_normal((modes.shape[1], count))))
            smooth += unit_norm(times(reachable, rng.standard_normal((reachable.shape[1], count))))
            return smooth.T * np.sqrt(count)

        if modes is None and flatness > _WHITE:
            return Interest(draw(rng, FEWEST_DRAWS), draw, whole, _WHITE_RANK)
        return Interest(draw(rng, count), draw, whole, np.inf if modes is None else _MESH_RANK)


def default_states(quadratic: Quadratic, rng: np.random.Generator, count: int) -> Array:
    return default_interest(quadratic, reachable_factor(quadratic, Gramians(quadratic.loop)), rng, count).measured


def reachable_factor(quadratic: Quadratic, gramians: Gramians, accuracy: float = REACH_ACCURACY) -> Array:
    """A factor of the closed loop's controllability Gramian, of unit norm. A basis may take it over."""
    B = quadratic.equation.dynamics.B
    m = B.shape[1]
    sources = dense(B) if m <= _REACH_INPUTS else B @ np.random.default_rng(0).standard_normal((m, _REACH_INPUTS))
    with own_threads():
        return unit_norm(gramians.factor(sources, accuracy, 2 * _REACH_RANK, truncation=KEPT_SHARE))


def _smoothed(loop: Pencil, X: Array, passes: int) -> Array:
    solve = loop.solver(loop.shifts.near(loop.slowest_rate), ROUGHLY)
    for _ in range(passes):
        X = unit_norm(solve(loop.mass(X)))
    return X


def _passes(quadratic: Quadratic) -> int:
    """Two, or more while noise still shows."""
    loop, dynamics, rate = quadratic.loop, quadratic.equation.dynamics, quadratic.loop.slowest_rate

    def is_rough(X: Array) -> bool:
        return bool(np.linalg.norm(loop.apply(X)) > _SMOOTH_RATE * rate * np.linalg.norm(loop.mass(X)))

    def shows_noise(X: Array, smoother: Array) -> bool:
        """A term with derivatives in it sees noise long after the state's own rate has stopped showing any."""
        norm, terms = np.linalg.norm, dynamics.leading_terms.F
        return any(norm(loop.apply(term(X))) > _NOISY_TERM * norm(loop.apply(term(smoother))) for term in terms)

    noise = np.random.default_rng(0).standard_normal((loop.n, 2))
    passes, pilot = _FEWEST_PASSES, _smoothed(loop, noise, _FEWEST_PASSES)
    while passes < _MOST_PASSES:
        smoother = _smoothed(loop, pilot, 1)
        if not (is_rough(pilot) or shows_noise(pilot, smoother)):
            break
        passes, pilot = passes + 1, smoother
    return passes


def _flatness(loop: Pencil, passes: int) -> float:
    if loop.n <= _MESH_MODES + _SPARE_MODES:
        return 0.0
    X = _smoothed(loop, np.random.default_rng(0).standard_normal((loop.n, _PILOT_DRAWS)), passes)
    squares = np.abs(np.linalg.eigvalsh(inner(X)))
    return float(np.sqrt(squares.min() / squares.mean()))


def _mesh_modes(loop: Pencil, passes: int) -> Array | None:
    """The lowest modes of the graph Laplacian, with their weights. None unless the graph is that of a mesh.

    The resolvent then gives them the model's boundary conditions, but is not to change their weights.
    """
    A, E = loop.shifts.A, loop.shifts.family.E
    if not (has_few_entries(A) and has_few_entries(E)):
        return None
    edges = sp.csr_array((abs(A) + abs(A).T + abs(E) + abs(E).T) > 0, dtype=float)
    laplacian = sp.csr_array(sp.diags_array(edges.sum(axis=1)) - edges)
    floor = loop.n**-2.0  # below the lowest eigenvalue, but for zero, of any connected graph
    lu = factorize(laplacian + floor * sp.eye_array(loop.n), solver="auto" if loop.shifts.family.iterates else "direct")
    U = np.random.default_rng(0).standard_normal((loop.n, _MESH_MODES + _SPARE_MODES))
    for _ in range(_MODE_PASSES):
        U = np.linalg.qr(solved(lu, U, accuracy=ROUGHLY))[0]
    values, vectors = np.linalg.eigh(inner(U, applied(laplacian, U)))
    level = max(values[_LEVEL_MODES - 1], values[_MESH_MODES - 1] / _MESH_MODES**2, floor)
    if values[_MESH_MODES - 1] < _MESH_SPREAD * level:
        return None
    modes = np.linalg.qr(_smoothed(loop, times(U, vectors[:, :_MESH_MODES]), passes))[0]
    return loop.projected(modes) / (1 + values[:_MESH_MODES] / level)
