"""The variables of a model's file that no role has taken, and which of them may belong to the model all the same."""

import math
from contextlib import suppress

from ..errors import LowrankHinfError
from .variables import Variable, how_to_map

_SLICOT_RESULTS = {"hsv", "mag", "w", "R", "S"}  # singular values, a frequency response, and the Gramians' factors
_INITIAL_STATES = {"x0", "q0", "xinit", "x_init"}
_NAMED = 8  # variables that the warning explains


def leftover_warning(free: dict[str, Variable], sizes: tuple[int, ...]) -> str | None:
    """`sizes` are the lengths that a state, or for a structure also its positions, have."""
    harmless = _SLICOT_RESULTS if {"hsv", "mag"} & free.keys() else {"hsv"}
    weights = {"Q", "R", "N"} if "R" in free and ("Q" in free or "N" in free) else set()
    weights |= {name for name in "qr" if name in free and free[name].kind == "cell"}
    uses = {
        name: use
        for name, variable in free.items()
        if name not in harmless | weights
        and name.lower() not in _INITIAL_STATES
        and (use := _use(name, variable, sizes))
    }
    if not uses:
        return None
    listed = [f"{name} ({free[name].describe()}) may be {use}" for name, use in list(uses.items())[:_NAMED]]
    listed += [f"and so may {', '.join(list(uses)[_NAMED:])}"] if len(uses) > _NAMED else []
    return (
        f"the model was loaded without variables that may belong to it: {'; '.join(listed)}. Dismiss one that does "
        f"not as in {how_to_map(next(iter(uses)), None)}"
    )


def _use(name: str, variable: Variable, sizes: tuple[int, ...]) -> str | None:
    """What it may be, and how to use it as that."""
    if variable.kind in ("cell", "struct"):
        with suppress(LowrankHinfError, ValueError):
            content = variable.load()
            if isinstance(content, dict) and {"A", "B"} <= content.keys():  # a model of its own
                return None
            inner = content.values() if isinstance(content, dict) else content
            if any(item.kind == "matrix" and _use("", item, sizes) for item in inner):
                field = f", with {how_to_map('ROLE', name + '.FIELD')}" if isinstance(content, dict) else ""
                return f"holding parts of it{field}"
        return None
    shape, n = variable.shape, next((n for n in sizes if n in variable.shape and n > 1), None)
    if variable.kind != "matrix" or 0 in shape:
        return None
    if n is None:
        return f"an output term, with {how_to_map('H2', name)}" if shape[-1:] == (sizes[-1] ** 2,) != (1,) else None
    if len(sizes) > 1:
        return f"the damping or a force, with {how_to_map('D' if shape == (n, n) else 'F3', name)}"
    constraint = f"a constraint, with {how_to_map('J', name)}"
    if math.prod(shape) == n:
        return f"a constant term, with {how_to_map('constant', name)} (see equilibrium and about), or {constraint}"
    if shape == (n, n):
        return f"the mass matrix, with {how_to_map('E', name)}, or a part to add to A"
    if len(shape) == 2 and min(shape) < n:
        return constraint
    return f"a term, as with {how_to_map('F2', name)}" if shape[0] == n else None
