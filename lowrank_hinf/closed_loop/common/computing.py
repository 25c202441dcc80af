"""The setting in which closed loops are computed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...errors import out_of_memory
from ...numerics.runtime.checks import integer
from ...numerics.runtime.progress import progress
from ...numerics.runtime.threads import own_threads


@contextmanager
def computing(label: str, advice: str = "loosen tol") -> Iterator[None]:
    """Show progress under this label, use our own threads, and give this advice if the memory runs out.

    NumPy's warnings are off, as a trial step may overflow, which only shortens it.
    """
    with progress(label), own_threads(), np.errstate(all="ignore"), out_of_memory(f"the {label}", advice):
        yield


def generators(seed: int) -> tuple[np.random.Generator, np.random.Generator]:
    """Give one generator for the user's function of states, and an independent one for the choices of a design."""
    for_states, for_choices = np.random.SeedSequence(integer("seed", seed, 0)).spawn(2)
    return np.random.default_rng(for_states), np.random.default_rng(for_choices)
