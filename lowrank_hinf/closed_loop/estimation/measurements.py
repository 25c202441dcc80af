"""What a filter makes of its sensors: the measurements that it takes one by one, and the biases that they reveal."""

from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.checks import Array
from ...plants.recording.operations import Operations
from ...plants.systems.dynamics import Dynamics

_MANY_SENSORS = 8  # more than that, and than twice the order, take longer one by one than merged
_LEAST_VISIBLE = 1e-4  # the share of a bias's effect that no state and no other bias may explain


@dataclass(frozen=True, eq=False)
class Measurements:
    """The linear part C z + D v of the measurements, with their `variances` and their typical `sizes`.

    They are the sensors that are kept `single`, followed by `merging` times the `merged` ones, if any are. `tracked`
    has the places of the tracked sensors among them.
    """

    C: Array
    D: Array
    variances: Array
    sizes: Array
    tracked: list[int]
    single: Array
    merged: Array
    merging: Array | None

    @classmethod
    def of(cls, model: Dynamics, variances: Array, sizes: Array, track: tuple[int, ...]) -> "Measurements":
        """Many linear sensors are merged without loss into as many as the model has states, each of unit variance."""
        C = model.C
        D = np.zeros((len(C), model.B.shape[1])) if model.D is None else model.D
        every = np.arange(len(C))
        merged = np.setdiff1d(every, track)
        if model.terms.H or len(merged) <= max(_MANY_SENSORS, 2 * model.n):
            return cls(C, D, variances, sizes, tracked=list(track), single=every, merged=every[:0], merging=None)
        single = np.array(track, int)
        deviations = np.sqrt(variances[merged])
        merging = np.linalg.qr(C[merged] / deviations[:, None])[0].T / deviations
        merged_C = merging @ C[merged]
        return cls(
            C=np.vstack([C[single], merged_C]),
            D=np.vstack([D[single], merging @ D[merged]]),
            variances=np.append(variances[single], np.ones(len(merging))),
            sizes=np.append(sizes[single], np.linalg.norm(merged_C, axis=1) + 1),
            tracked=list(range(len(track))),
            single=single,
            merged=merged,
            merging=merging,
        )

    def from_samples(self, y: Array, ops: Operations) -> Array:
        if self.merging is None:
            return y
        return ops.joined([y[self.single], ops.product(self.merging, y[self.merged])])


def observable_biases(model: Dynamics, measurements: Measurements) -> Array:
    """Choose constant biases that can be told from the state, up to as many as there are measurements.

    Each is a column of what it adds to the inputs, above what it adds to the measurements. Those on inputs come first,
    and those on tracked sensors last. Without tracked sensors there are none.
    """
    m = model.B.shape[1]
    count = len(measurements.C)
    candidates = np.diag(np.append(np.ones(m), measurements.sizes))
    if not measurements.tracked:
        return candidates[:, :0]
    # The rows are those of the rate and of the measurements at a state of rest, each of about unit size.
    rate = np.linalg.norm(model.A, 2) or 1.0
    sizes = measurements.sizes[:, None]
    effects = np.block([[model.B / rate, np.zeros((model.n, count))], [measurements.D / sizes, np.eye(count)]])
    explained = np.vstack([model.A / rate, measurements.C / sizes])
    is_tracked = np.isin(np.arange(count), measurements.tracked)
    chosen: list[int] = []
    for candidate in [*range(m), *m + np.argsort(is_tracked, kind="stable")]:
        effect = effects[:, candidate]
        unexplained = effect - explained @ np.linalg.lstsq(explained, effect, rcond=None)[0]
        if len(chosen) < count and np.linalg.norm(unexplained) > _LEAST_VISIBLE * np.linalg.norm(effect):
            explained = np.column_stack([explained, effect])
            chosen.append(candidate)
    return candidates[:, chosen]
