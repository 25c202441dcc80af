"""The heat model's energy table of Corbin and Kramer (2024), and one row far beyond it."""

from collections.abc import Callable
from typing import Any

from ..backends.dense import Dense
from ..backends.tucker import Tucker
from ..energy.solve import future_energy
from ..models.pde import heat
from ..runtime.memory import format_bytes

_DENSE_ELEMENTS = (4, 8, 16, 32, 64, 128)
_LARGE_ELEMENTS = 2**16


def demo(show: Callable[[str], None]) -> list[dict[str, Any]]:
    """Show each row as soon as it is computed, and return them all."""
    show("Future energy of the nonlinear heat model at its initial state, eta = 0.5.")
    show("The first run compiles the kernels, which shows in the seconds of the first rows.\n")
    show(
        f"{'n':>7}  {'backend':7}  {'rank':>4}  {'degree 3':>16}  {'degree 4':>16}  {'error':>7}  {'size':>8}  seconds"
    )
    rows = []
    for elements in (*_DENSE_ELEMENTS, _LARGE_ELEMENTS):
        model = heat(elements)
        backend = Dense() if elements in _DENSE_ELEMENTS else Tucker(tol=1e-5, states=model.x0)
        energy = future_energy(model.system, 4, 0.5, backend=backend)
        report, cubic, quartic = energy.report, energy.truncate(3)(model.x0), energy(model.x0)
        n, error = model.system.n, max(report.errors.values())
        show(
            f"{n:7d}  {report.backend:7}  {report.rank:4d}  {cubic:16.10e}  {quartic:16.10e}  {error:7.0e}  "
            f"{format_bytes(report.nbytes):>8}  {report.seconds:7.2f}"
        )
        rows.append(
            {
                "n": n,
                "backend": report.backend,
                "degree3": cubic,
                "degree4": quartic,
                "error": error,
                "seconds": report.seconds,
            }
        )
    show(
        "\nerror: the largest relative error of a term; estimated rounding (dense), or measured at this state (tucker)."
    )
    return rows
