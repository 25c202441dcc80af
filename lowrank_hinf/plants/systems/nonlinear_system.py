"""The plant as it is: a control system whose terms need not be polynomial."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import InputError
from ...numerics.runtime.checks import MOST_DEGREE, Array, MatrixLike, integer
from ...numerics.runtime.extras import import_extra
from ..recording.record import recorded, tracer_for
from .plant_parts import Parts, plant_parts
from .polynomial_system import PolynomialSystem
from .protocol import Term, Terms
from .recorded_term import RecordedTerm
from .system import System, other_terms, ports_at_rest, resting_at, solved_by
from .term_sums import Part, summed_term
from .terms import FactoredTerm, TermLike

if TYPE_CHECKING:
    from .polynomial_system import Formulas

N = TypeVar("N", bound="NonlinearSystem")


class PointwiseTerm:
    """The term ``L @ function(P1 @ x, ..., Pq @ x)`` of a `NonlinearSystem`.

    Parameters
    ----------
    L : (n, points) matrix, dense or sparse
    function : function of q vectors, in plain NumPy
        It acts entry by entry, and may use arrays with an entry for each point. It is recorded here, so later changes
        to those do not count. Neither it nor its slope need vanish at zero.
    factors : list of (points, n) matrices

    Examples
    --------
    >>> lh.PointwiseTerm(-np.eye(3), np.sin, [np.eye(3)])
    PointwiseTerm(shape=(3, 3), factors=1, points=3)
    """

    def __init__(self, L: MatrixLike, function: Callable[..., ArrayLike], factors: Sequence[MatrixLike]) -> None:
        checked = FactoredTerm(L, factors)
        self._count, points = len(checked.factors), checked.L.shape[1]
        if len({P.shape[1] for P in checked.factors}) > 1 or not points:
            raise InputError("the factors must all have a column for each state, and at least one row")
        tracer = tracer_for(self._count, points=points)
        values = recorded(tracer, "the function of a PointwiseTerm", function, "z")
        self._term = RecordedTerm.of(checked.L, sp.vstack(list(map(sp.csr_array, checked.factors))), tracer, values)

    def __repr__(self) -> str:
        L, P = self._term.L, self._term.P
        return f"PointwiseTerm(shape={(L.shape[0], P.shape[1])}, factors={self._count}, points={L.shape[1]})"


class NonlinearSystem(System):
    """The plant ``E x' = f(x) + g(x) u``, ``y = h(x) + D u``, where f, g and h need not be polynomial.

    Every call that takes a `PolynomialSystem` takes it. A series expands it as far as its degree needs, and whatever
    simulates, optimises or measures uses the plant itself. A series needs the origin to be at rest: see `about`.
    If it is, the attributes A, B and C are the linearisation there.

    Parameters
    ----------
    A, B, C, F, E, G, H, D, J : as for `PolynomialSystem`
    terms : list of `PointwiseTerm`
        They are added to f.

    Examples
    --------
    The pendulum ``θ'' = sin θ + u``, about its upright position:

    >>> gravity = lh.PointwiseTerm([[0], [1]], np.sin, [[[1, 0]]])
    >>> print(lh.NonlinearSystem([[0, 1], [0, 0]], [0, 1], terms=[gravity]).A)
    [[0. 1.]
     [1. 0.]]
    """

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None = None,
        F: Mapping[int, TermLike] | None = None,
        E: MatrixLike | None = None,
        G: Mapping[int, TermLike] | None = None,
        H: Mapping[int, TermLike] | None = None,
        D: MatrixLike | None = None,
        J: MatrixLike | None = None,
        *,
        terms: Sequence[PointwiseTerm] = (),
    ) -> None:
        if isinstance(F, list | tuple | PointwiseTerm):
            raise InputError("F must be a dict from degree to term; give a PointwiseTerm as terms=[...]")
        super().__init__(A, B, C, F, E, G, H, D, J)
        listed = [terms] if isinstance(terms, PointwiseTerm) else terms
        if not isinstance(listed, Sequence) or not all(isinstance(term, PointwiseTerm) for term in listed):
            raise InputError("terms must be a list of PointwiseTerm; polynomial terms go into F")
        for number, term in enumerate(listed):
            if (term._term.L.shape[0], term._term.P.shape[1]) != (self.n, self.n):
                raise InputError(
                    f"terms[{number}] must have {self.n} rows in L and columns in its factors, like A, but is {term!r}"
                )
        if listed:
            self._extend(Terms(tuple(term._term for term in listed)), as_written=True)

    @classmethod
    def from_function(
        cls,
        rate: Callable[[Array, Array], ArrayLike],
        n: int,
        inputs: int,
        output: Callable[[Array], ArrayLike] | None = None,
    ) -> Self:
        """The plant ``x' = rate(x, u)``, ``y = output(x)``, from functions in plain NumPy.

        They are recorded here, by calling them on symbols, so they cannot branch on the state by ``if``, but may by
        `numpy.where`. Each record is compared with its function at a few dozen real states, and refused if it differs.
        After that the functions are not called again.

        Parameters
        ----------
        rate : function of the vectors x and u, which is affine in u
        n, inputs : their lengths
        output : function of x; by default the whole state

        Returns
        -------
        NonlinearSystem

        Examples
        --------
        >>> plant = lh.NonlinearSystem.from_function(lambda x, u: [x[1], np.sin(x[0]) - x[1] / 10 + u[0]], 2, 1)
        >>> print(f"{lh.optimal_trajectory(lh.regulator(plant, degree=2), [3, 0]).value:.4f}")
        8.4279
        """
        n, m = integer("n", n, 1), integer("inputs", inputs, 1)
        tracer = tracer_for(n, m)
        rates = recorded(tracer, f"rate(x, u), for {n} states and {m} inputs,", rate, "xu")
        outputs = None if output is None else recorded(tracer, f"output(x), for {n} states,", output, "x")
        return of_parts(cls, plant_parts(tracer, n, m, rates, outputs))

    @classmethod
    def from_sympy(cls, f: "Formulas", g: "Formulas", h: "Formulas | None", states: "Formulas") -> Self:
        """The plant ``x' = f(x) + g(x) u``, ``y = h(x)``, from SymPy expressions.

        Parameters
        ----------
        f, g, h : SymPy matrices, or lists of expressions; h may be None, for the whole state
        states : symbols, or functions of time and their derivatives as `sympy.physics.mechanics` has them

        Returns
        -------
        NonlinearSystem
        """
        import_extra("sympy", "sympy")
        from .symbolic import recorded_plant

        return of_parts(cls, recorded_plant(f, g, h, states))

    def taylor(self, degree: int) -> PolynomialSystem:
        """The Taylor polynomial at the origin, which must be at rest.

        Parameters
        ----------
        degree : int
            f and h are expanded to it, and g to one less, which determines the energies to ``degree + 1``.

        Returns
        -------
        PolynomialSystem
        """
        if integer("degree", degree, 1) > MOST_DEGREE:
            raise InputError(f"degree must be at most {MOST_DEGREE}, not {degree}")
        series, parts = self._field.taylor(degree), defaultdict(list)
        for letter, terms in (
            ("F", [(None, f) for f in series.F]),
            ("G", series.G),
            ("H", [(None, h) for h in series.H]),
        ):
            for j, term in terms:
                parts[letter, term.degree].append(Part(term, None, j))
        F, G, H = (
            {k: summed_term(own, self.inputs) for (of, k), own in parts.items() if of == letter} for letter in "FGH"
        )
        polynomial = PolynomialSystem(self.A, self.B, self.C, F, self.E, G, H, self.D, self.J)
        return resting_at(solved_by(polynomial, self._solver), self.x_rest, ports_at_rest(self))


def of_parts(cls: type[N], parts: Parts) -> N:
    system = cls(parts.A, parts.B, parts.C, D=parts.D)
    system._extend(parts.terms, as_written=True)
    return system


def with_terms(system: System, terms: Terms[Term]) -> NonlinearSystem:
    """A system with the parts of this one, and terms of any kind besides."""
    extended, x = NonlinearSystem(**{name: getattr(system, name) for name in "ABCFEGHDJ"}), np.zeros((system.n, 1))
    sized = [(system.n, term) for term in terms.F] + [(system.outputs, term) for term in terms.H]
    sized += [(system.n if j < system.inputs else 0, term) for j, term in terms.G]
    if any(len(term(x)) != rows for rows, term in sized):
        raise InputError("a term does not match the sizes of its system")
    extended._extend(other_terms(system).joined(*terms))
    return resting_at(extended, system.x_rest, ports_at_rest(system))
