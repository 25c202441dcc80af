"""The table of a sweep, with its figure and the energies that were kept."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..numerics.runtime.checks import integer
from ..solver.energy.function import Energy
from ..solver.energy.loading import load_energy
from .sweep_figure import plot_sweep
from .table import Record, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sweep(Table):
    """One record for each case. `seconds` is the time that a case took beyond what `shared` says it took over."""

    def __init__(
        self, records: list[Record], title: str, settings: Sequence[str], kept: Sequence[Energy | Path | None] | None
    ) -> None:
        """`settings` are the columns that tell the cases apart. `kept` has an energy, or its file, for each record."""
        super().__init__(records, title, hidden=["kind", "energies"])
        self._settings = settings
        self._kept = kept

    def energy(self, row: int | Record) -> Energy:
        """The result of one case, from a sweep with ``keep=True``.

        Parameters
        ----------
        row : a record of this table, or its number

        Returns
        -------
        Energy
        """
        if self._kept is None:
            raise InputError("this sweep did not keep its energies; run it with keep=True")
        number = self._number_of(row)
        kept = self._kept[number]
        if kept is None:
            raise InputError(f"that case has no energy, as it failed: {self.records[number]['reason']}")
        return load_energy(kept) if isinstance(kept, Path) else kept

    def plot(self, x: str, y: str = "energy", by: str | Sequence[str] | None = None) -> "Figure":
        """A matplotlib figure of one column against another.

        Parameters
        ----------
        x, y : names of columns
        by : one or several names of columns, optional
            Each of their values gets a line. So does each value of any other setting that varies along a line.

        Returns
        -------
        Figure
        """
        return plot_sweep(self.records, x, y, [] if by is None else [by] if isinstance(by, str) else by, self._settings)

    def _number_of(self, row: int | Record) -> int:
        if not isinstance(row, dict):
            number = integer("row", row, -len(self))
            if number >= len(self):
                raise InputError(f"the table has {len(self)} rows, so none has the number {number}")
            return number
        same = [number for number, record in enumerate(self.records) if record is row]
        same = same or [number for number, record in enumerate(self.records) if repr(record) == repr(row)]
        if not same:
            raise InputError("row must be one of this table's records, or its number")
        return same[0]
