"""Methods that remember their results."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar, cast

MethodT = TypeVar("MethodT", bound=Callable[..., object])


def memoised(method: MethodT) -> MethodT:
    """The results go when their object does. A cached bound method is a cycle, which keeps large arrays for longer."""

    @wraps(method)
    def remembering(self: object, *arguments: object) -> object:
        results, key = vars(self).setdefault("_results", {}), (method, *arguments)
        if key not in results:
            results[key] = method(self, *arguments)
        return results[key]

    return cast(MethodT, remembering)
