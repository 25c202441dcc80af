"""Whether the optimal feedback is odd in the state, so that each sample also stands for its mirror image."""

import numpy as np

from ..common.regulation import Regulation

_PROBED_SIZES = 8.0 ** np.arange(-4, 5)  # of the states at which the terms are tried, as a term may be odd only in part
_ROUNDING = 1e-10  # of a term's value


def has_odd_feedback(regulation: Regulation) -> bool:
    """Tell whether (x, u) -> (-x, -u) maps trajectories to others of the same cost."""
    equation = regulation.equation
    limits = regulation.limits
    if limits is not None and not np.array_equal(-limits[0], limits[1]):
        return False
    F, G, H = equation.model.terms
    odd = [*F, *(H if equation.b else ()), *equation.cost.state_fields.values()]
    even = [*(term for _, term in G), *equation.cost.weight_maps.values()]
    signed = [(-1, term) for term in odd] + [(1, term) for term in even]
    X = np.random.default_rng(0).standard_normal((equation.system.n, len(_PROBED_SIZES))) * _PROBED_SIZES
    with np.errstate(all="ignore"):
        return all(np.allclose(term(-X), sign * term(X), _ROUNDING, 0, equal_nan=True) for sign, term in signed)
