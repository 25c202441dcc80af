"""A controller that takes samples, as users get it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ...errors import FileAccessError, InputError
from ...files.atomic import PathLike, as_path, write_texts
from ...numerics.runtime.checks import Array, Matrix, MatrixLike, real_array, real_matrix, real_number
from ...plants.systems.dynamics import Dynamics
from ...plants.systems.scaling import ONE, scaled
from ...plants.systems.system import System, ports_at_rest
from ...solver.feedback.sampled import Recurrence
from ...solver.hjb.equation import Equation
from ..codegen.controller_files import Facts, controller_files


@dataclass(frozen=True, eq=False)
class Sensors:
    """y = `matrix` x in the user's units, or else the system's outputs from the `first_output` on.

    `noise` is the standard deviation of each.
    """

    matrix: Matrix | None
    noise: Array
    first_output: int = 0

    @classmethod
    def checked(cls, system: System, sensors: MatrixLike | None, noise: ArrayLike) -> "Sensors":
        matrix = None if sensors is None else real_matrix("sensors", sensors, "row")
        if matrix is not None and (matrix.shape[1] != system.n or not matrix.shape[0]):
            raise InputError(
                f"sensors must have a row for each sensor and {system.n} columns, not shape {matrix.shape}; for some "
                "of the states, take those rows of the identity"
            )
        count, levels = system.outputs if matrix is None else matrix.shape[0], real_array("noise", noise)
        if levels.shape not in ((), (count,)) or (levels < 0).any():
            raise InputError(
                f"noise must be a standard deviation, or {count} of them, and not negative; it is {noise!r}"
            )
        return cls(matrix, np.broadcast_to(levels, count).copy())

    def measurement_model(self, equation: Equation) -> Dynamics:
        """Give the equation's model, with these sensors as its outputs."""
        model = equation.model
        if self.matrix is not None:
            C = scaled(ONE, self.matrix, model.scaling.states)
            return replace(model, C=C, D=None, terms=model.terms._replace(H=()))
        if not self.first_output:
            return model
        rows = slice(self.first_output, None)
        selection = sp.eye_array(model.C.shape[0], format="csr")[rows]
        H = tuple(term.projected(selection, None) for term in model.terms.H)
        D = None if model.D is None else model.D[rows]
        return replace(model, C=model.C[rows], D=D, terms=model.terms._replace(H=H))


def checked_period(period: float) -> float:
    period = real_number("period", period)
    if not period > 0:
        raise InputError(f"period must be positive, not {period}")
    return period


class SampledController:
    """It never changes: `start` gives one run of it.

    Attributes
    ----------
    period : the time between two samples
    system : the plant that it was made for
    sensors : their matrix, or None for the system's output
    noise : the standard deviation that `simulate` adds to each sample
    """

    def __init__(
        self, recurrence: Recurrence, period: float, equation: Equation, sensors: Sensors, basis: Array, sizes: Array
    ) -> None:
        """`basis` takes the coordinates of an estimate to the user's state, and `sizes` are those of typical inputs."""
        self._recurrence, self._equation, self._sensors, self._basis = recurrence, equation, sensors, basis
        self.period, self.system, self._input_sizes = period, equation.system, sizes
        self.sensors, self.noise = sensors.matrix, sensors.noise

    def start(self) -> "Running":
        """A run from the first sample.

        Returns
        -------
        an object with the method ``step(y, reference=None)``
        """
        return Running(self._recurrence, self._basis)

    def export_c(self, folder: PathLike, name: str = "controller") -> None:
        """Write name.h and name.c. They are C99, allocate nothing, have no global state, and need only libm.

        Parameters
        ----------
        folder : it is made if it does not exist, and files of these names in it are replaced, both or neither
        name : str
            The functions are ``name_init`` and ``name_step``, and the header describes them.
        """
        files = controller_files(self._recurrence, name, Facts(self.period, self.system.n, self._facts()))
        target = as_path(folder)
        try:
            target.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileAccessError(f"cannot make the folder {target}: {error.strerror}") from None
        write_texts({target / file: text for file, text in files.items()})

    def _facts(self) -> dict[str, Array]:
        x, (u, y) = self.system.x_rest, ports_at_rest(self.system) or (None, None)
        if self.sensors is not None:
            y = self.sensors @ x
        elif y is not None:
            y = y[self._sensors.first_output :]
        facts = {
            "The state at the operating point": x,
            "The input there, which is to be added to u": u,
            "The sensors there, which are to be subtracted from a sample": y,
        }
        return {what: values for what, values in facts.items() if values is not None}


class Running:
    """One run of a sampled controller."""

    def __init__(self, recurrence: Recurrence, basis: Array) -> None:
        self._recurrence, self._basis = recurrence, basis
        self._memory, self._estimate = recurrence.initial[:, None].copy(), np.zeros((basis.shape[1], 1))

    def step(self, y: ArrayLike, reference: ArrayLike | None = None) -> Array:
        """Take one sample.

        Parameters
        ----------
        y : a number for each sensor. One that is NaN or infinite is skipped.
        reference : a set point for each tracked sensor; zero by default

        Returns
        -------
        (m,) array
            The input to hold until the next sample.
        """
        recurrence = self._recurrence
        if reference is not None and not recurrence.references:
            raise InputError("a reference needs a controller that was made with track=")
        wanted = (
            np.zeros((recurrence.references, 1))
            if reference is None
            else _column("reference", reference, recurrence.references)
        )
        sample = _column("y", y, recurrence.sensors)
        with np.errstate(all="ignore"):
            self._memory, u, self._estimate = recurrence.step(self._memory, sample, wanted)
        return u[:, 0].copy()

    @property
    def estimate(self) -> Array:
        """The state that the latest input was computed from."""
        return self._basis @ self._estimate[:, 0]


def _column(name: str, value: ArrayLike, size: int) -> Array:
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {size} real number(s), not {value!r}") from None
    if array.size != size or array.squeeze().ndim > 1:
        raise InputError(f"{name} must have {size} entries, not shape {array.shape}")
    return np.where(np.ma.getmask(value), np.nan, array).reshape(size, 1)


def parts_of(controller: SampledController) -> tuple[Recurrence, Equation, Sensors, Array]:
    """With the sizes of its typical inputs last."""
    return controller._recurrence, controller._equation, controller._sensors, controller._input_sizes
