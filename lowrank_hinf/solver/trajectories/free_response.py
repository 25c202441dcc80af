"""The closed loop's response to initial states, on a mesh in time that it finds as it goes.

A step errs by about its length times the square of the jump at its start. That is measured in the Euclidean norm, and
also by what the nonlinear terms make of it wherever they see much more: in states of small units, or in derivatives.
A term of degree k decays and turns k times as fast as the state, so its quadrature limits a step too.
"""

from collections.abc import Iterator

import numpy as np

from ...errors import SolveError
from ...numerics.linalg.tall import column_norms
from ...numerics.runtime.checks import Array
from .coordinates import Coordinates
from .stepping import Stepper, squares

MOST_STEPS = 20_000  # about a minute for a small model
_TAIL = 1e-2  # of the tolerance: what a trajectory may have left where the mesh ends
_FAINTEST = 1e-3  # the least that a late error counts, since a norm that has fallen may rise again
_FAR_OFF = 30  # a first step that errs by this multiple of the tolerance is quartered
_HIDDEN = 30  # the nonlinear terms have a say once they see that many times more than the tolerance
_SHORTEST = 1e-20  # times the closed loop's rate floor; a shorter step is rounding
_QUADRATURE = 0.3  # of the tolerance, for each step
_TINY, _FADED, _LARGEST_LOG = 1e-300, 1e-30, 600  # these only keep the arithmetic in range


def first_mesh(coordinates: Coordinates) -> list[float]:
    """Lengths are powers of two, so that factorisations are reused."""
    return [2.0 ** np.floor(np.log2(0.5 / coordinates.quadratic.loop.slowest_rate))]


class _NonlinearView:
    """The size of the higher terms' integrands along the trajectories. It costs enough to be looked at sparingly."""

    def __init__(self, coordinates: Coordinates, orders: list[int], mean: Array, duration: float) -> None:
        self.coordinates, self.orders = coordinates, orders
        self.total = self._sizes(mean) * duration
        self.watching = False

    def step_error(self, h: float, start: Array, jumped: Array) -> float:
        before, after = self._sizes(start), self._sizes(jumped)
        size = np.maximum(np.maximum(before, after), _TINY)
        self.total = np.maximum(self.total, h * np.minimum(before, after))
        return self._relative(h * (before - after) * ((before - after) / size))

    def tail(self, x: Array, duration: float) -> float:
        return self._relative(self._sizes(x) * duration)

    def _relative(self, errors: Array) -> float:
        """Over all states together, as in the error that is measured in the end."""
        return float((errors.sum(axis=1) / np.maximum(self.total.sum(axis=1), _TINY)).max(initial=0))

    def _sizes(self, z: Array) -> Array:
        return self.coordinates.direct_sizes(z, self.orders)


class _Quadrature:
    """The errors that a step's nodes make in a term of each degree k, relative to the integral of |x|^k so far."""

    def __init__(self, stepper: Stepper, degrees: list[int], start: Array) -> None:
        self.stepper, self.degrees = stepper, np.array(degrees)
        self.unit = np.maximum(squares(start), _TINY)
        self.total = self._latest = np.zeros((len(degrees), len(self.unit)))

    def decay_error(self, h: float, start: Array, end: Array) -> float:
        """With |x| taken to change exponentially over the step."""
        before, after = (np.clip(squares(x) / self.unit, _FADED, 1 / _FADED) for x in (start, end))
        exponents = self.degrees[:, None] / 2 * np.maximum(np.abs(np.log(before / after)), _FADED)
        exact, errors = (part.reshape(exponents.shape) for part in self.stepper.decay_integrals(exponents.ravel()))
        size = h * self._powers(np.maximum(before, after))
        self._latest = self.total + size * exact
        return float((size * errors / self._latest).max(initial=0))

    def wave_error(self, h: float, start: Array, end: Array, values: Array) -> float:
        """A wave need not show in the norm, but does along the larger end of the step. Call `decay_error` first."""
        axis = np.where(squares(start) > squares(end), start, end)
        along = np.einsum("isn,is->sn", values.reshape(*start.shape, -1), axis)
        along /= np.maximum(column_norms(axis) * np.sqrt(self.unit), _TINY)[:, None]
        largest = np.maximum(np.abs(along).max(axis=1), _FADED)
        errors = self.stepper.power_errors(along / largest[:, None], self.degrees)
        return float((h * self._powers(largest**2) * errors / self._latest).max(initial=0))

    def accept(self) -> None:
        self.total = self._latest

    def _powers(self, squared: Array) -> Array:
        return np.exp(np.clip(np.outer(self.degrees / 2, np.log(squared)), -_LARGEST_LOG, _LARGEST_LOG))


def free_response(
    coordinates: Coordinates,
    stepper: Stepper,
    start: Array,
    mesh: list[float],
    tol: float,
    orders: list[int],
    power: int,
    waves: bool,
) -> Iterator[tuple[float, Array]]:
    """Yield each step's length and nodal values. Steps of `mesh` are split as needed, and more are added at its end.

    If all that is integrated along the response is of this `power` in it, or higher, errors count less as it fades.
    With `waves`, the steps are short enough for the harmonics in the higher terms.
    """
    loop = coordinates.loop
    shift = loop.shifts.near(coordinates.quadratic.loop.slowest_rate).real
    mean = -shift * loop.solver(shift)(loop.mass(start))
    bound = np.maximum(2 * squares(mean) / shift, _TINY)  # Bessel's inequality bounds ∫|x|² before any step is taken
    view = _NonlinearView(coordinates, _direct(coordinates, orders), mean, 1 / shift)
    quadrature = _Quadrature(stepper, sorted({order + 1 for order in orders[:1] + orders[-1:]}), start)
    pending, steps = mesh[::-1], 0
    x, total, elapsed = start, np.zeros_like(bound), 0.0
    peak, fade = np.maximum(squares(start), _TINY), np.ones_like(bound)
    while pending:
        h = pending.pop()
        values, end, jumps = stepper.step(h, x)
        excess = (h * fade * jumps / np.maximum(bound, total)).max() / tol
        excess = max(excess, quadrature.decay_error(h, x, end) / (_QUADRATURE * tol))
        if excess <= 1 and waves:
            excess = max(excess, quadrature.wave_error(h, x, end, values) / (_QUADRATURE * tol))
        if excess <= 1 and (view.watching or not steps):
            hidden = view.step_error(h, x, stepper.at_start(values)) / (_HIDDEN * tol)
            view.watching, excess = view.watching or hidden > 1, max(excess, hidden)
        if excess > 1 and h * loop.rate_floor > _SHORTEST:
            far_off = excess > 4**stepper.nodes or (excess > _FAR_OFF and not steps)
            pending += [h / 2, h / 4, h / 4] if far_off else [h / 2] * 2
            continue
        quadrature.accept()
        x, elapsed, total, steps = end, elapsed + h, total + stepper.integral(h, squares(values)), steps + 1
        if steps > MOST_STEPS or not np.isfinite(total).all():
            raise SolveError(
                f"the closed-loop trajectories have not died out after {steps} steps, so the terms cannot be checked "
                "along them; the damping is too light, and only the dense backend applies"
            )
        peak = np.maximum(peak, size := squares(x))
        fade = np.maximum(_FAINTEST, (size / peak) ** (power / 2 - 1))
        if not pending:
            alive = (fade * size * elapsed > _TAIL * tol * total).any()
            if not alive and view.tail(x, max(elapsed, 1 / shift)) > tol:
                alive = view.watching = True
            pending += [2 * h if excess * 2**stepper.nodes < 1 else h] if alive else []
        yield h, values


def _direct(coordinates: Coordinates, orders: list[int]) -> list[int]:
    """The orders to which a term of the system contributes with the first order of the trajectory alone."""
    F, G, H = coordinates.quadratic.equation.structure.taylor(max(orders, default=1))
    degrees = {term.degree for term in F + H} | {term.degree + 1 for _, term in G}
    return [order for order in orders if order in degrees]
