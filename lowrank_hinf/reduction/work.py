"""Memory and work of balancing and reduction, estimated from sizes alone, so that too much is refused at once."""

from ..errors import TooLargeError
from ..numerics.runtime.memory import format_bytes
from ..numerics.tensors.indexing import packed_size
from ..solver.backends.dense import Dense
from ..solver.backends.protocol import Backend
from ..solver.compression.work import TYPICAL_RANK
from ..solver.hjb.equation import Equation
from ..solver.hjb.work import CALL_FLOPS, require_affordable, series_cost
from .energy_pair import MIXTURES

_SERIES = 6  # that are held at one time: the state, both gradients, the test space and their parts
_GATHERED = 30  # flops that an entry of a packed core counts for when Horner's rule unfolds it


def require_balancing(equation: Equation, modes: int, degree: int, backend: Backend) -> None:
    """Beside the manifold, the normal form composes both energies again, and the check does so on each direction."""
    degrees, size = _affordable_energies(equation, degree, backend)
    costs = [
        _compositions(degrees, modes, size, every_degree=True),
        _compositions(degrees, modes, modes, every_degree=True),
        (0.0, (modes + MIXTURES) * _compositions(degrees, 1, size, every_degree=False)[1]),
    ]
    nbytes, flops = map(sum, zip(*costs, strict=True))
    require_affordable(nbytes, flops, f"balancing {modes} mode(s) to degree {degree}", "lower the degree or modes")


def require_reduction(equation: Equation, order: int, degree: int, backend: Backend, on_manifold: bool) -> None:
    model, nbytes, flops = equation.model, 0.0, 0.0
    top, width = model.degree, order * (model.B.shape[1] + 1)
    if on_manifold:
        degrees, size = _affordable_energies(equation, degree, backend)
        nbytes, flops = _compositions(degrees, order, size, every_degree=True)
        top += degrees[-1] - 2 if degrees else 0
        flops += series_cost(order, top, 3 * size * width)[1] if degrees else 0.0
    points = sum(term.L.shape[1] for term in model.taylor(top).F + model.taylor(top).H)
    nbytes += _SERIES * series_cost(order, top, width)[0]
    flops += points * (series_cost(order, top, 1)[1] + series_cost(order, top, order)[0] / 4)
    what = f"a reduced model of order {order}" + (f" on a manifold from degree {degree}" if on_manifold else "")
    require_affordable(nbytes, flops, what, "lower the order or the degree" if on_manifold else "lower the order")


def _affordable_energies(equation: Equation, degree: int, backend: Backend) -> tuple[list[int], int]:
    """The degrees above 2 that either energy has, and the size of their cores. Refuses energies that do not fit."""
    plan = backend.plan(equation.system, degree)
    if not plan.fits:
        raise TooLargeError(
            f"each energy of degree {degree} needs {format_bytes(plan.nbytes)} of memory on the {plan.backend} "
            "backend, more than is available; lower the degree, or use another backend"
        )
    degrees = sorted({*equation.degrees(degree), *equation.of_kind("dual").degrees(degree)} - {2})
    n = equation.model.dimension
    # The search for a rank never goes beyond what is affordable, so a low one is assumed.
    return degrees, n if plan.backend == Dense.name else min(n, TYPICAL_RANK // max(1, degree // 2))


def _compositions(degrees: list[int], variables: int, size: int, every_degree: bool) -> tuple[float, float]:
    """Of two energies, whose cores have this size, with a series in `variables`: to the top degree, or to each."""
    nbytes = _SERIES * series_cost(variables, degrees[-1] - 1, 3 * size)[0] if degrees else 0.0
    flops = 0.0
    for top in degrees if every_degree else degrees[-1:]:
        for k in (k for k in degrees if k <= top):
            spare = sum(j <= top - k + 2 for j in degrees) + 1  # the degrees that each of Horner's steps carries
            flops += CALL_FLOPS * k * spare**2 / 2
            if variables * size > 1:
                carried = (packed_size(size, left) * packed_size(variables, top - 1 - left) for left in range(1, k))
                flops += float(min((_GATHERED + 2 * variables) * size * sum(carried), 10**250))
    return nbytes, 2 * flops
