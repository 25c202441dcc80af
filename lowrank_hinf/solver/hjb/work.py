"""Memory and work of the recursion, estimated from sizes alone."""

from ...errors import TooLargeError
from ...numerics.linalg.riccati import dense_riccati_bytes
from ...numerics.runtime.checks import is_sparse
from ...numerics.runtime.memory import require
from ...numerics.tensors.indexing import packed_size
from ...numerics.tensors.packed_algebra import STORED_BYTES
from ...plants.systems.dynamics import Dynamics

_HUGE = 10**250  # keeps the estimates within the range of a float
_PLACING = 5  # what each index of a monomial counts for, when a product is put in its place
AFFORDABLE_FLOPS = 4e13  # about a quarter of an hour
CALL_FLOPS = 5e6  # what one small product counts for: a call that is all overhead is refused beyond two minutes


def require_affordable(nbytes: float, flops: float, what: str, advice: str) -> None:
    """Raise `TooLargeError` unless both the memory and the work are within reach."""
    require(nbytes, what, advice)
    if flops > AFFORDABLE_FLOPS:
        raise TooLargeError(f"{what} would take as long as {min(flops, _HUGE):.0e} flops, which is too long; {advice}")


def series_cost(size: int, degree: int, width: int) -> tuple[float, float]:
    """The bytes of a series of this degree in `size` variables with `width` values, and the flops of a product."""
    pairs = sum(_pairs(size, part, degree) for part in range(1, degree // 2 + 1))
    return float(min(8 * width * packed_size(size, degree), _HUGE)), float(
        min(2 * (width + _PLACING * degree) * pairs, _HUGE)
    )


def packed_cost(dynamics: Dynamics, degree: int, size: int) -> tuple[float, float]:
    """Peak bytes and flops for the degrees from 3 up, with packed cores in a basis of `size`."""
    n, m = dynamics.B.shape
    degrees = nonzero_degrees(dynamics, degree)[1:]
    if not degrees:
        return 0.0, 0.0
    terms = dynamics.taylor(degree - 1)
    nbytes = 8 * sum(packed_size(size, k) for k in degrees) + 8 * 8 * n * size
    nbytes += min(2**27, 64 * packed_size(size, degree))  # the threads' tiles
    nbytes += 24 * (size + m) * packed_size(size, degrees[-1] // 2)  # the lower side of a product, held whole
    if terms.G:
        nbytes += 24 * m * packed_size(size, degree - 1)
    flops = 0
    for term in terms.every():
        stored = 8 * size * packed_size(size, term.degree)
        points = term.L.shape[1] * len(term.factors)
        blocked = stored > STORED_BYTES and not term.complete and n <= 2 * size
        nbytes += 16 * points * size if blocked else 2 * stored + 16 * size * min(points, 2**19)
        work = term.L.nnz * len(term.factors) * 4 if is_sparse(term.L) else 0
        flops += 2 * (n * size + work) * packed_size(size, term.degree)
    for k in degrees:
        # Each pair of monomials in a product costs its inner dimension, and about 20 more to put it in its place.
        drift = sum(_pairs(size, p, k) for p in {term.degree for term in terms.F} if k + 1 - p in degrees)
        inputs = sum(_pairs(size, i - 1, k) for i in degrees if k + 2 - i in degrees and 2 * i <= k + 2)
        flops += 2 * (k * size * packed_size(size, k) + (size + 20) * drift + (m + 20) * inputs)
    return float(min(nbytes, _HUGE)), float(min(flops, _HUGE))


def _pairs(size: int, part: int, degree: int) -> int:
    """Of monomials whose product has this degree, where the first has the degree `part`."""
    return packed_size(size, part) * packed_size(size, degree - part)


def dense_riccati_cost(n: int) -> tuple[float, float]:
    return float(dense_riccati_bytes(n)), 250.0 * n**3


def dense_cost(dynamics: Dynamics, degree: int) -> tuple[float, float]:
    riccati, cores = dense_riccati_cost(dynamics.n), packed_cost(dynamics, degree, dynamics.dimension)
    return max(riccati[0], cores[0] + riccati[0] / 4), riccati[1] + cores[1]


def nonzero_degrees(dynamics: Dynamics, degree: int, a: float = 1.0, b: float = 1.0) -> list[int]:
    """The degrees whose coefficients do not vanish by the structure of the system alone."""
    found, (F, G, H) = [2], dynamics.taylor(degree - 1)
    outputs = {1, *(term.degree for term in H)} if b else set()
    for k in range(3, degree + 1):
        inputs = {i - 1 + q for i in found for q in {0, *(term.degree for _, term in G)}} if a else set()
        if any(k + 1 - term.degree in found for term in F) or any(k - j in s for s in (inputs, outputs) for j in s):
            found.append(k)
    return found
