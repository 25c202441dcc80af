"""The Legendre transform of a series, which inverts its gradient, in any format.

For φ(q) = ½ |q|² + N(q) the transform is ½ |z|² - ψ(1, z), where ψ(t, z) = min_q |q - z|² / 2t + N(q) solves

    ∂ψ/∂t = - ½ |∇ψ|²,    ψ(0, z) = N(z).

Each degree of ψ is a polynomial in t, so products of gradients are all that is needed, and nothing is composed.
"""

from collections.abc import Mapping
from functools import cache

from .algebra import Algebra, CoreT, FieldT


def legendre_transform(algebra: Algebra[CoreT, FieldT], cores: Mapping[int, CoreT], degree: int) -> dict[int, CoreT]:
    """The cores of the transform of ½ |q|² + ½ Σ cores[k], from degree 3 to `degree` and in the same convention."""
    powers = {(k, 0): core for k, core in cores.items()}  # by degree, and by the power of t
    gradient = cache(lambda key: algebra.gradient(powers[key]))
    transform = {}
    for k in range(3, degree + 1):
        for m in range(1, k - 2):
            pairs = [(key, (k + 2 - key[0], m - 1 - key[1])) for key in powers if key[0] < k]
            products = [
                (-(2 if first < second else 1) / (4 * m), gradient(first), gradient(second))
                for first, second in pairs
                if first <= second and second in powers
            ]
            if products:
                powers[k, m] = algebra.sum_of_products(products)
        if summands := [core for (j, _), core in powers.items() if j == k]:
            transform[k] = algebra.combined(-1.0, summands)
    return transform
