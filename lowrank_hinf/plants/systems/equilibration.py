"""Which scaling makes a model's units alike, so that a norm over its states or its equations means something.

Divide each equation by its pivot in E. A change of units then adds a linear function of the exponents φ to the
logarithm of every entry. So the φ that make the entries most alike, in the sense of least squares (Curtis and Reid,
1972), give the same scaled model whatever units it came in. The user's units stay unless those are far better.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.sparse.linalg import cg

from ...numerics.linalg.factorization import factorize
from ...numerics.runtime.checks import Array, Matrix, Sparse, dense, is_sparse
from ...numerics.tensors.factored import FactoredMap
from .dynamics import Dynamics, coupled_groups
from .polynomial_term import PolynomialTerm
from .scaling import ONE, UNSCALED, Scale, Scaling

# Units stay unless others shrink the largest entries by this factor a state, within limits: on a mesh of n points,
# fields that differ by a derivative differ by about n.
_SLACK_A_STATE, _LEAST_SLACK, _MOST_SLACK = 8, 32, 4096
_AMPLITUDE_RANGE = 24  # powers of two; within it, the square of a coefficient of degree 20 stays in float64
_LARGEST_EXPONENT = 200  # a fit beyond this has followed a ratio along a chain, and would overflow
_OFF_DIAGONAL = 1e4  # the diagonal of E gives the pivots unless a 2 × 2 minor's other product is this much larger
_COST_STEPS = 64  # in a power of two: pivots that differ by less are equally good
_SYMMETRIC = 1e-12  # entry by entry: what assembly in another order leaves
# A's asymmetry may be transport, which no units should undo. That of E, and an uneven nonlinear term, rarely are.
_MASS_WEIGHT, _TERM_WEIGHT = 100, 10
_LEAST_WEIGHT = 1e-6  # of an entry that is far smaller than its kind, and may be rounding or the tail of a bump
_POINTS_A_STATE, _FEWEST_POINTS = 4, 1000  # of a nonlinear term that are looked at
_ROUNDS, _SETTLED = 8, 0.25  # of reweighting, and the change in the exponents that ends them
_DIRECT_UP_TO, _GLANCE = 2000, 20  # states; beyond, this many steps of conjugate gradients say if a fit would pay
_RIDGE = 1e-13  # a group of states that nothing ties to the others keeps its units
_RATE, _INPUT, _OUTPUT = np.eye(3)  # the levels that entries are compared with, which are fitted too
_NO_LEVEL = np.zeros(3)


def equilibration(
    field: Dynamics, E: Matrix | None, J: Matrix | None, Q: Matrix | None = None, R: Array | None = None
) -> Scaling:
    """For `field`. A regulator's Q takes the place of C, and its R gives the units of the inputs.

    A symmetric pencil stays symmetric, and E = I stays so.
    """
    n = field.n
    slack = np.log2(np.clip(_SLACK_A_STATE * n, _LEAST_SLACK, _MOST_SLACK))
    inputs = None if R is None else _input_scales(R)
    if (pivots := _Pivots.of(E, n)) is None:
        return UNSCALED
    symmetric = _is_symmetric(field.A) and (E is None or _is_symmetric(E))
    # A state and its equation must be scaled alike to keep the symmetry, and the form of the force Jᵀλ.
    groups = coupled_groups([field.A, E] if symmetric else [], J, n)
    states = _better_exponents(_entries(field, E, pivots, Q, inputs), n, slack) if groups.any() else None
    if states is None and np.ptp(pivots.exponents) <= slack * (2 if symmetric else 1):
        states = equations = np.zeros(n)
    else:
        states, equations = _congruent(np.zeros(n) if states is None else states, pivots, groups)
    shift = np.round(np.log2(_amplitude(field, pivots, 2.0**states) or 1.0))
    if abs(shift) > _AMPLITUDE_RANGE:
        states, equations = states + shift, equations - shift
    alike = inputs is None or np.ptp(np.log2(inputs)) <= slack
    of_states, of_equations = (Scale(2.0**part) if part.any() else ONE for part in (states, equations))
    return Scaling(of_states, of_equations, ONE if alike else Scale(inputs))


def amplitude(dynamics: Dynamics) -> float | None:
    """The size of the state from which a nonlinear term of the drift outweighs the linear one, if there are both."""
    pivots = _Pivots.of(dynamics.mass.E, dynamics.n)
    return None if pivots is None else _amplitude(dynamics, pivots, np.ones(dynamics.n))


@dataclass(frozen=True, eq=False)
class _Pivots:
    """Equation i governs the state `states[i]`, whose rate it multiplies by 2^exponents[i]."""

    states: Array
    exponents: Array

    @classmethod
    def of(cls, E: Matrix | None, n: int) -> "_Pivots | None":
        """None if E is singular by its pattern alone."""
        if E is None:
            return cls(np.arange(n), np.zeros(n))
        sizes = sp.csr_array(abs(E))
        if (diagonal := sizes.diagonal()).all():
            relative = sp.diags_array(1 / diagonal) @ sizes
            if (relative * relative.T).max() <= _OFF_DIAGONAL:
                return cls(np.arange(n), np.log2(diagonal))
        costs = _logarithms(sizes)
        # SciPy's matching can cycle for ever on costs that tie up to rounding. Sums of whole numbers are exact.
        costs.data = 1 + np.round(_COST_STEPS * (costs.data.max(initial=0) - costs.data))
        try:  # the matching with the largest product does not depend on the units
            rows, states = min_weight_full_bipartite_matching(sp.csr_matrix(costs))
        except ValueError:
            return None
        return cls(states, np.log2(sizes[rows, states]))


@dataclass(frozen=True, eq=False)
class _Entries:
    """Entries of one kind. Once scaled, their logarithms are `logarithms + slopes @ φ`.

    They are to be near the sum of the `levels`. Scaling all states by c scales them by c^`degree`. For a
    matrix, `mirrors` has the number of the entry across the diagonal from each, or its own.
    """

    logarithms: Array
    slopes: Matrix
    levels: Array
    weights: Array | float
    degree: int
    mirrors: Array | None = None

    def weights_at(self, fit: Array) -> Array:
        """Less for an entry far below its level. Mirrored ones count alike, or each would drive the other down."""
        excess = self.logarithms + self.slopes @ fit[:-3] - self.levels @ fit[-3:]
        excess = excess if self.mirrors is None else (excess + excess[self.mirrors]) / 2
        return self.weights * 2.0 ** np.clip(excess, np.log2(_LEAST_WEIGHT), 0)

    def gain(self, exponents: Array) -> float:
        """By how many powers of two the largest of them shrinks, as a factor for one state.

        Raising a faint term of the drift to the level of the others is no loss.
        """
        scaled = self.logarithms + self.slopes @ (exponents - exponents.mean())
        gain = float(self.logarithms.max() - scaled.max()) / max(1, abs(self.degree))
        return gain if self.levels @ (_INPUT + _OUTPUT) else max(gain, 0.0)


def _entries(
    field: Dynamics, E: Matrix | None, pivots: _Pivots, Q: Matrix | None, inputs: Array | None
) -> list[_Entries]:
    n, terms = field.n, field.leading_terms
    # Where A ties states together, B and C should have no say. Summed along a chain, this weight leaves them little.
    weak, identity = 1 / n**2, sp.eye_array(n, format="csr")
    governed = identity[pivots.states]

    def of_matrix(matrix: Matrix, levels: Array, two_way: float, one_way: float) -> _Entries:
        entries = sp.coo_array(matrix)
        rows, columns = pivots.states[entries.row].astype(np.int64), entries.col.astype(np.int64)
        numbers = sp.csr_array((1 + np.arange(len(rows)), (rows, columns)), shape=(n, n))
        across = np.ravel(numbers[columns, rows]) - 1 if len(rows) else rows
        weights, mirrors = np.where(across < 0, one_way, two_way), np.where(across < 0, np.arange(len(rows)), across)
        logarithms = np.log2(np.abs(entries.data)) - pivots.exponents[entries.row]
        return _Entries(logarithms, identity[columns] - identity[rows], levels, weights, 0, mirrors)

    def of_term(term: FactoredMap, levels: Array, weight: float, is_output: bool = False) -> _Entries:
        """One for each point, by the geometric means over the states that it reads and the rows that it adds to."""
        count = term.L.shape[1]
        chosen = np.random.default_rng(0).permutation(count)[: _POINTS_A_STATE * n + _FEWEST_POINTS]
        logarithms, rows = _means(sp.csr_array(term.L.T)[chosen] if is_sparse(term.L) else term.L.T[chosen])
        slopes = sp.csr_array((len(chosen), n)) if is_output else -rows @ governed
        logarithms -= 0 if is_output else rows @ pivots.exponents
        for factor, power in zip(term.factors, term.powers, strict=True):
            sizes, states = _means(factor[chosen])
            logarithms, slopes = logarithms + power * sizes, slopes + power * states
        kept = np.isfinite(logarithms)
        return _Entries(logarithms[kept], slopes[kept], levels, weight, term.degree if is_output else term.degree - 1)

    moved = _row_maxima(field.B if inputs is None else field.B @ sp.diags_array(inputs))
    seen = _row_maxima(field.C.T) if Q is None else np.sqrt(np.abs(Q.diagonal()))
    found = [
        of_matrix(field.A, _RATE, 1, 1),
        *([] if E is None else [of_matrix(E, _NO_LEVEL, _MASS_WEIGHT, weak)]),
        _Entries(np.log2(moved[moved > 0]) - pivots.exponents[moved > 0], -governed[moved > 0], _INPUT, weak, -1),
        _Entries(np.log2(seen[seen > 0]), identity[seen > 0], _OUTPUT, weak, 1),
        *(of_term(term, _RATE, _TERM_WEIGHT) for term in terms.F),
        *(of_term(term, _INPUT, weak) for _, term in terms.G if inputs is None),
        *(of_term(term, _OUTPUT, weak, is_output=True) for term in terms.H if Q is None),
    ]
    return [entries for entries in found if len(entries.logarithms)]


def _better_exponents(kinds: list[_Entries], n: int, slack: float) -> Array | None:
    if not kinds:
        return None
    # A chain of integrators has no rate of its own, and takes that of the loop through its inputs and outputs.
    loop = _Entries(np.zeros(1), sp.csr_array((1, n)), 2 * _RATE - _INPUT - _OUTPUT, _LEAST_WEIGHT / n**2, 0)
    fitted = [*kinds, loop]
    logarithms = np.concatenate([entries.logarithms for entries in fitted])
    levels = sp.csr_array(np.array([-entries.levels for entries in fitted]))
    of_levels = levels[np.repeat(np.arange(len(fitted)), [len(entries.logarithms) for entries in fitted])]
    slopes = sp.hstack([sp.vstack([entries.slopes for entries in fitted], format="csr"), of_levels], format="csr")
    weights = np.concatenate([np.broadcast_to(entries.weights, entries.logarithms.shape) for entries in fitted])
    if n > _DIRECT_UP_TO and not _pays(kinds, _fitted(logarithms, slopes, weights, _GLANCE)[:n], slack - 1):
        return None
    fit = _fitted(logarithms, slopes, weights)
    for _ in range(_ROUNDS):
        previous, fit = fit, _fitted(logarithms, slopes, np.concatenate([e.weights_at(fit) for e in fitted]))
        if np.ptp((fit - previous)[:n]) < _SETTLED:
            break
    exponents = fit[:n] - fit[:n].mean()
    return exponents if np.abs(exponents).max() < _LARGEST_EXPONENT and _pays(kinds, exponents, slack) else None


def _pays(kinds: list[_Entries], exponents: Array, slack: float) -> bool:
    """Whether they lie more than `slack` apart, and shrink the largest entries by as much: of A and E, or of all."""
    gains = np.array([entries.gain(exponents) for entries in kinds])
    of_pencil = gains[[entries.mirrors is not None for entries in kinds]].sum()
    return bool(min(np.ptp(exponents), max(gains.sum(), of_pencil)) > slack)


def _fitted(logarithms: Array, slopes: Matrix, weights: Array, steps: int | None = None) -> Array:
    """The exponents and then the three levels, by weighted least squares; with `steps`, only that far towards them."""
    weighted = sp.csr_array(slopes.T @ sp.diags_array(weights))
    normal, right = weighted @ slopes, -(weighted @ logarithms)
    diagonal = normal.diagonal()
    normal = sp.csr_array(normal + sp.diags_array(np.where(diagonal > 0, _RIDGE * diagonal, 1.0)))
    if steps:
        return cg(normal, right, maxiter=steps, M=sp.diags_array(1 / normal.diagonal()))[0]
    coupling = dense(normal[:-3, -3:])  # the levels couple to every state, so they are eliminated by hand
    solved = factorize(normal[:-3, :-3], solver="auto").solve(np.column_stack([right[:-3], coupling]))
    reduced = np.column_stack([right[-3:], dense(normal[-3:, -3:])]) - coupling.T @ solved
    levels = np.linalg.lstsq(reduced[:, 1:], reduced[:, 0], rcond=None)[0]
    return np.concatenate([solved[:, 0] - solved[:, 1:] @ levels, levels])


def _congruent(states: Array, pivots: _Pivots, groups: Array) -> tuple[Array, Array]:
    """Whole exponents for the states and the equations that make the pivots 1, and differ by a constant in a group."""
    equations = -pivots.exponents - states[pivots.states]
    common = np.round((states + equations) / 2)
    apart = np.round(np.bincount(groups, (states - equations) / 2) / np.bincount(groups))[groups]
    return common + apart, common - apart


def _amplitude(field: Dynamics, pivots: _Pivots, x: Array) -> float | None:
    """As a multiple of x."""
    sizes = 2.0**pivots.exponents * x[pivots.states]
    rate, found = (abs(field.A) @ x / sizes).max(), []
    for term in field.leading_terms.F:
        magnitude = PolynomialTerm(abs(term.L), tuple(map(abs, term.factors)), term.powers)
        with np.errstate(all="ignore"):
            found.append((rate / (magnitude(x) / sizes).max()) ** (1 / (term.degree - 1)))
    return min((float(size) for size in found if 0 < size < np.inf), default=None)


def _input_scales(R: Array) -> Array | None:
    weights = np.diagonal(R)
    return 2.0 ** np.round(-np.log2(weights) / 2) if (weights > 0).all() else None


def _is_symmetric(matrix: Matrix) -> bool:
    return bool((abs(matrix - matrix.T) - _SYMMETRIC * abs(matrix)).max() <= 0)


def _row_maxima(matrix: Matrix) -> Array:
    return np.ravel(dense(abs(matrix).max(axis=1)))


def _logarithms(matrix: Matrix) -> Sparse:
    """Of the nonzero entries."""
    entries = sp.csr_array(matrix, copy=True)
    entries.eliminate_zeros()
    entries.data = np.log2(np.abs(entries.data))
    return entries


def _means(matrix: Sparse) -> tuple[Array, Sparse]:
    """For each row the mean logarithm of its nonzero entries, or NaN, and the matrix that takes a mean over those."""
    entries = _logarithms(matrix)
    counts = np.diff(entries.indptr)
    totals = entries @ np.ones(entries.shape[1])
    entries.data = np.repeat(1 / np.maximum(counts, 1), counts)
    return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan), entries
