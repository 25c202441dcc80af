"""The way to the cores of a high degree: in packed form for as long as that is affordable, and as trains beyond.

Packed cores take a known time and are exact in their basis. The ranks of trains depend on the model and on tol.
"""

from ...numerics.tensors.indexing import packed_size
from ..hjb.report import Reason
from .packed_format import PackedFormat
from .search import Outcome, Setting, attempt, first_rank, search
from .shrinking import shrunk
from .train_format import TrainFormat
from .work import TYPICAL_RANK
from .workspace import Workspace

COPIES = 2.5  # of a packed core, while it is converted to a train
_PROBE_ENTRIES = 3e6  # the degrees with smaller packed cores take under a second, and show how large a basis is needed
_FULL_UP_TO = 40  # states; a train on more gains too little
# If the basis misses tol by this factor, no rounding can make up for it. One rough pass then gives a result to warn of.
_HOPELESS, _ROUGH_RANK, _ROUGH_SHARE, _ROUGHEST = 30, 64, 0.1, 0.01


def packed_or_trains(workspace: Workspace, most_flops: float, to_convert: bool) -> Outcome:
    """With `to_convert`, packed cores are kept small enough to be turned into trains."""
    degrees, degree = workspace.degrees[1:], workspace.degree
    if to_convert:
        packed = PackedFormat(workspace, degree, workspace.n <= _FULL_UP_TO, COPIES)
    else:
        packed = PackedFormat(workspace, degree)
    cheap = [k for k in degrees if packed_size(TYPICAL_RANK, k) < _PROBE_ENTRIES] or degrees[:1]
    lower = packed if cheap == degrees else PackedFormat(workspace, cheap[-1], workspace.n <= _FULL_UP_TO)
    probe = search(lower, Setting(first_rank(lower)), most_flops)
    if lower is not packed and packed.limit(probe.best.rank):
        return _as_trains(workspace, probe, most_flops)
    outcome = probe if lower is packed else search(packed, Setting(first_rank(packed)), most_flops)
    if outcome.stop.reason is not Reason.LIMIT or outcome.best.error <= workspace.tol:
        return outcome
    size = max(probe.best.rank, outcome.best.rank)
    return min(outcome, _as_trains(workspace, probe, most_flops, size), key=lambda found: found.best.error)


def _as_trains(workspace: Workspace, probe: Outcome, most_flops: float, size: int | None = None) -> Outcome:
    """From the basis that the lower degrees in `probe` needed, or from one of this size."""
    form, size = TrainFormat(workspace), size or probe.best.rank
    if probe.best.error > _HOPELESS * workspace.tol:
        setting = Setting(size, dict.fromkeys(workspace.degrees[1:], min(_ROUGHEST, _ROUGH_SHARE * probe.best.error)))
        return Outcome(attempt(TrainFormat(workspace, min(_ROUGH_RANK, form.largest_rank(size))), setting), probe.stop)
    outcome = search(form, Setting(size, form.first_roundings()), most_flops)
    return Outcome(shrunk(workspace, outcome.best), outcome.stop)
