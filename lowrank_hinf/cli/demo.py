"""The heat model's energy table of Corbin and Kramer (2024), and both energies far beyond it."""

from collections.abc import Callable
from typing import Any

from ..models.pde import heat
from ..numerics.runtime.checks import Array
from ..numerics.runtime.memory import format_bytes
from ..solver.backends.dense import Dense
from ..solver.backends.tucker import Tucker
from ..solver.energy.function import Energy
from ..solver.energy.solve import future_energy
from ..solver.energy.solve_reach import reach_energy

_DENSE_ELEMENTS = (4, 8, 16, 32, 64, 128)
_LARGE_ELEMENTS = 2**16
_HEADER = (
    f"{'n':>7}  {'backend':7}  {'rank':>4}  {'degree 3':>16}  {'degree 4':>16}  {'error':>7}  {'size':>8}  seconds"
)


def demo(show: Callable[[str], None]) -> list[dict[str, Any]]:
    """Show each row as soon as it is computed, and return those of the future energy. The last holds the past's too."""
    show("Future energy of the nonlinear heat model at its initial state, eta = 0.5.")
    show(f"The first run compiles the kernels, which shows in the seconds of the first rows.\n\n{_HEADER}")
    rows = []
    for elements in (*_DENSE_ELEMENTS, _LARGE_ELEMENTS):
        model = heat(elements)
        backend = Dense() if elements in _DENSE_ELEMENTS else Tucker(tol=1e-5, states=model.x0)
        rows.append(_row(future_energy(model.system, 4, 0.5, backend=backend), model.x0, show))
    show("\nThe least past energy that reaches the outputs of that state.")
    outputs = model.system.C @ model.x0
    rows[-1]["reach"] = _row(reach_energy(model.system, 4, 0.5, backend=Tucker(states=outputs)), outputs, show)
    show("\nerror: the largest relative error of a term; estimated rounding (dense), or measured there (tucker).")
    return rows


def _row(energy: Energy, x: Array, show: Callable[[str], None]) -> dict[str, Any]:
    report, cubic, quartic = energy.report, energy.truncate(3)(x), energy(x)
    n, error = energy.system.n, max(report.errors.values())
    show(
        f"{n:7d}  {report.backend:7}  {report.rank:4d}  {cubic:16.10e}  {quartic:16.10e}  {error:7.0e}  "
        f"{format_bytes(report.nbytes):>8}  {report.seconds:7.2f}"
    )
    return {
        "n": n,
        "backend": report.backend,
        "degree3": cubic,
        "degree4": quartic,
        "error": error,
        "seconds": report.seconds,
    }
