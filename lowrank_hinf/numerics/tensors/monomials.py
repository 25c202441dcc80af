"""The monomials whose variables' weights add up to no more than a level.

The weights are integers that rise from zero. So with any monomial the set holds its divisors, and every monomial that
has a lower variable in the place of one of its own. Each degree is in the order of the packed layout, which is the
special case that all weights are zero.

The *fibre* of a monomial is its products with the variables 0, 1, …, as far as those are in the set. A table of all
fibres takes the place of any search: a product, a gradient and a Kronecker sum each walk along it.
"""

import numpy as np

from ...errors import TooLargeError
from ..runtime.checks import Array
from ..runtime.jit import lean_kernel
from ..runtime.memory import require

_MOST_VARIABLES = 2**16 - 1  # their numbers are stored in two bytes
_BYTES_A_MONOMIAL = 30  # in the tables, beside those of the fibres
_BYTES_A_PLACE = 5  # in a fibre
_MOST_PLACES = 2**31 - 1  # their numbers are stored in four bytes, with a sign
_ADVICE = "lower the degree or the rank, or loosen tol"


def weight_counts(weights: Array, level: int, degree: int) -> Array:
    """Entry (k, l) is the number of monomials of degree k whose weight is exactly l. Nothing is listed for this."""
    counts = np.zeros((degree + 1, level + 1))
    counts[0, 0] = 1
    for weight in weights[weights <= level].tolist():
        for k in range(1, degree + 1):
            counts[k, weight:] += counts[k - 1, : level + 1 - weight]
    return counts


def place_counts(weights: Array, counts: Array) -> Array:
    """By degree, the total length of the fibres of the monomials that `weight_counts` has counted."""
    return counts @ np.searchsorted(weights, np.arange(counts.shape[1])[::-1], side="right")


class Monomials:
    """Those of all degrees up to `degree`, numbered in one run from the constant, which is 0.

    Attributes
    ----------
    offsets : by degree, the number of the first monomial
    smallest, rest : each monomial is its smallest variable times another monomial
    weight : that of each monomial
    starts : where the fibre of each monomial below the highest degree starts in the next two
    raised : the monomial at each place of the fibres
    powers : the power in that monomial of the variable that it was raised by
    """

    def __init__(self, weights: Array, level: int, degree: int) -> None:
        self.weights = np.minimum(weights, level).astype(np.int64)
        self.size = len(weights)
        self.degree = degree
        counts = weight_counts(self.weights, level, degree)
        total = counts.sum()
        places = place_counts(self.weights, counts)[:-1].sum()
        require(_BYTES_A_MONOMIAL * total + _BYTES_A_PLACE * places, f"listing {total:.2g} monomials", _ADVICE)
        if places > _MOST_PLACES or self.size > _MOST_VARIABLES:
            raise TooLargeError(
                f"{total:.2g} monomials in {self.size} variables are more than we can number; {_ADVICE}"
            )
        self.offsets = np.concatenate([[0], np.cumsum(counts.sum(axis=1))]).astype(np.int64)
        self.smallest = np.empty(int(total), np.uint16)
        self.rest = np.empty(int(total), np.int32)
        self.weight = np.empty(int(total), np.int32)
        self.starts = np.empty(self.offsets[degree] + 1, np.int64)
        self.raised = np.empty(int(places), np.int32)
        self.powers = np.empty(int(places), np.uint8)
        first_children = np.empty(self.offsets[degree], np.int32)
        lengths = np.searchsorted(self.weights, level - np.arange(level + 1), side="right")
        _list(self.weights, lengths, self.smallest, self.rest, self.weight, self.starts, first_children)
        _link(self.smallest, self.rest, self.starts, first_children, self.raised, self.powers)

    @classmethod
    def every(cls, size: int, degree: int) -> "Monomials":
        return cls(np.zeros(size, np.int64), 0, degree)

    def span(self, degree: int) -> slice:
        """The numbers of the monomials of this degree."""
        return slice(int(self.offsets[degree]), int(self.offsets[degree + 1]))

    def count(self, degree: int) -> int:
        return int(self.offsets[degree + 1] - self.offsets[degree])

    def fibres(self, degree: int) -> tuple[Array, Array, Array]:
        """The parts of `starts`, `raised` and `powers` that lead to this degree, each counted from its own start."""
        starts = self.starts[self.offsets[degree - 1] : self.offsets[degree] + 1]
        places = slice(starts[0], starts[-1])
        return starts - starts[0], self.raised[places] - np.int32(self.offsets[degree]), self.powers[places]

    def indices(self, degree: int) -> Array:
        """The variables of each monomial of this degree, in rising order, one monomial a row."""
        found = np.empty((self.count(degree), degree), np.min_scalar_type(self.size - 1))
        numbers: slice | Array = self.span(degree)
        for column in range(degree):
            found[:, column] = self.smallest[numbers]
            numbers = self.rest[numbers]
        return found


@lean_kernel
def _list(
    weights: Array, lengths: Array, smallest: Array, rest: Array, weight: Array, starts: Array, first_children: Array
) -> None:
    """Each monomial in turn gets its children: its products with the variables up to its own smallest one.

    `lengths` has the length of a fibre by the weight of its monomial.
    """
    smallest[0] = len(weights)
    rest[0] = 0
    weight[0] = 0
    starts[0] = 0
    count = 1
    for parent in range(len(first_children)):
        length = lengths[weight[parent]]
        starts[parent + 1] = starts[parent] + length
        first_children[parent] = count
        for variable in range(min(length, smallest[parent] + 1)):
            smallest[count] = variable
            rest[count] = parent
            weight[count] = weight[parent] + weights[variable]
            count += 1


@lean_kernel
def _link(smallest: Array, rest: Array, starts: Array, first_children: Array, raised: Array, powers: Array) -> None:
    """A product with a larger variable is a child of the product of the rest with that variable, which is known."""
    for monomial in range(len(first_children)):
        own = np.int64(smallest[monomial])
        start = starts[monomial]
        start_of_rest = starts[rest[monomial]]
        for variable in range(starts[monomial + 1] - start):
            if variable < own:
                raised[start + variable] = first_children[monomial] + variable
                powers[start + variable] = 1
            else:
                raised[start + variable] = first_children[raised[start_of_rest + variable]] + own
                powers[start + variable] = powers[start_of_rest + variable] + (variable == own)
