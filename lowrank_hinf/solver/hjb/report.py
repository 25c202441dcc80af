"""What a solve says about itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum

from ...numerics.runtime.memory import format_bytes
from ...numerics.runtime.verdicts import verdict
from ...numerics.tensors.indexing import packed_size
from ...numerics.tensors.symmetric import SymmetricTensor, monomial_count, parts


class Scope(StrEnum):
    """Where errors hold: at every state, at the states that were given, or on draws from a family."""

    ALL = "all"
    GIVEN = "given"
    DRAWN = "drawn"


class Reason(StrEnum):
    """Why a search for a rank stopped."""

    CONVERGED = "converged"
    FIXED_RANK = "fixed rank"
    FULL_BASIS = "full basis"
    STALLED = "stalled"
    ROUGH_STATES = "rough states"
    BASIS_EXHAUSTED = "basis exhausted"
    SOURCE_EXHAUSTED = "source exhausted"
    LIMIT = "limit"  # of memory or work
    FAILED = "failed"


@dataclass(frozen=True, repr=False)
class Report:
    """The size, cost and accuracy of an energy function.

    Attributes
    ----------
    backend : the name of the backend that ran
    ranks : by degree, the size of the basis; 0 where the coefficient vanishes
    train_ranks : by degree, the ranks of the train, for the coefficients in that form
    monomials : by degree, how many are kept, for the coefficients that are not trains
    errors, feedback_errors : by degree k, the relative error of the term, and of the feedback's part of degree k - 1
    method : how the errors were found
    states : for which states they hold, in words
    scope : the same as data: "all", "given" or "drawn"
    stop : why the search for a rank stopped, such as "converged", "stalled" or "limit"; None if there was none
    tol : the tolerance asked for, if any
    converged : False if the solve came with an `AccuracyWarning`, whose text is `warning`
    nbytes : the size of the coefficients
    seconds : the time that the solve took
    """

    backend: str
    ranks: dict[int, int]
    train_ranks: dict[int, tuple[int, ...]]
    errors: dict[int, float]
    feedback_errors: dict[int, float]
    method: str
    states: str
    tol: float | None
    converged: bool
    warning: str | None
    nbytes: int
    seconds: float
    scope: Scope = Scope.GIVEN
    stop: Reason | None = None
    monomials: dict[int, int] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        """The rank at the highest degree that does not vanish."""
        return next((rank for rank in reversed(self.ranks.values()) if rank), 0)

    def __repr__(self) -> str:
        is_sparse = any(count < packed_size(self.ranks[k], k) for k, count in self.monomials.items())
        lines = [
            f"{self.backend} backend, {format_bytes(self.nbytes)}, {self.seconds:.3g} s, {verdict(self)}",
            f"errors on {self.states}" + (f" (tol={self.tol:g})" if self.tol else "") + f": {self.method}",
            "degree  rank    error  feedback" + ("  train ranks" if self.train_ranks else "  monomials" * is_sparse),
        ]
        for k, rank in self.ranks.items():
            feedback = f"{self.feedback_errors[k]:.1e}" if k in self.feedback_errors else "-"
            size = f"{self.monomials[k]:9,}" if is_sparse else " ".join(map(str, self.train_ranks.get(k, ())))
            lines.append(f"{k:6d}{rank:6d}{self.errors[k]:9.1e}{feedback:>10}  {size}".rstrip())
        return "\n".join(lines)


def report_for(report: Report, coefficients: Mapping[int, SymmetricTensor]) -> Report:
    """Give the part of a report that is about some of its energy's coefficients."""
    errors = {k: report.errors[k] for k in coefficients}
    feedback_errors = {k: error for k, error in report.feedback_errors.items() if k in coefficients}
    return replace(report, errors=errors, feedback_errors=feedback_errors, **sizes_of(coefficients))


def sizes_of(coefficients: Mapping[int, SymmetricTensor]) -> dict:
    """The fields of a report that follow from the coefficients. A shared factor counts once."""
    stored = {id(part): part.nbytes for w in coefficients.values() for part in parts(w)}
    return {
        "ranks": {k: w.rank for k, w in coefficients.items()},
        "train_ranks": {k: w.train_ranks for k, w in coefficients.items() if w.train_ranks},
        "monomials": {k: count for k, w in coefficients.items() if (count := monomial_count(w)) is not None},
        "nbytes": sum(stored.values()),
    }
