"""Singular value functions, and the responses of reduced models."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..numerics.runtime.checks import Array
from ..numerics.runtime.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LAST_TERM = 0.25  # of the first, where the plot of the singular value functions ends
_MOST_LINES = 10


def plot_balancing(hankel_values: Array, sigma_squared: Array, extent: float | None) -> "Figure":
    if extent is not None and extent <= 0:
        raise InputError(f"extent must be positive, not {extent}")
    figure, (values, functions) = import_extra("matplotlib.pyplot", "plot").subplots(
        1, 2, figsize=(9, 3.6), layout="constrained"
    )
    count, numbers, shown = len(sigma_squared), np.arange(1, len(hankel_values) + 1), sigma_squared[:_MOST_LINES]
    values.semilogy(numbers[:count], hankel_values[:count], "o", label="kept")
    values.semilogy(numbers[count:], hankel_values[count:], ".", color="0.6", label="dropped")
    values.set(xlabel="mode", ylabel="Hankel singular value")
    values.legend()
    sizes = np.abs(shown[:, 1:] / shown[:, :1]).max(axis=0) / _LAST_TERM
    rate = max((size ** (1 / j) for j, size in enumerate(sizes, 1)), default=0.0)
    z = np.linspace(-1, 1, 101) * (extent or (1 / rate if rate > 1e-4 else 1.0))
    for number, row in enumerate(shown, 1):
        squares = np.polynomial.polynomial.polyval(z, row)
        functions.semilogy(z, np.sqrt(np.where(squares > 0, squares, np.nan)), label=f"σ{number}")
    functions.set(xlabel="z", ylabel="singular value function")
    functions.legend(ncols=2, fontsize="small")
    return figure


def plot_responses(responses: dict[str, Array], method: str) -> "Figure":
    """One row for each input signal."""
    if not responses:
        raise InputError("this model was reduced without inputs, so there is no response to plot; give reduce some")
    t, full = responses["t"], responses["full"]
    figure, rows = import_extra("matplotlib.pyplot", "plot").subplots(
        len(full), 2, figsize=(9, 3.2 * len(full)), squeeze=False, layout="constrained"
    )
    for number, (outputs, errors) in enumerate(rows):
        outputs.plot(t, full[number][:, :_MOST_LINES], color="0.7", linewidth=3)[0].set_label("full")
        outputs.plot(t, responses[method][number][:, :_MOST_LINES], "k--", linewidth=1)[0].set_label(method)
        for name in (name for name in responses if name not in ("t", "full")):
            errors.semilogy(t[1:], np.linalg.norm(responses[name][number] - full[number], axis=1)[1:], label=name)
        outputs.set(xlabel="t", ylabel="outputs")
        errors.set(xlabel="t", ylabel="error of the outputs")
        outputs.legend()
        errors.legend()
    return figure
