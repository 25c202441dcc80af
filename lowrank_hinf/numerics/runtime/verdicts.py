"""The words in which every report and every result says whether it met its tolerance."""

from typing import Protocol

_MISSED = "NOT converged"


class Judged(Protocol):
    """A report. Unless it `converged`, its call came with this `warning`."""

    @property
    def converged(self) -> bool: ...

    @property
    def warning(self) -> str | None: ...


def verdict(report: Judged) -> str:
    """Give the words that end the summary line of a report."""
    return "converged" if report.converged else f"{_MISSED}: {report.warning}"


def remark_on_miss(report: Judged) -> str:
    """Give what the one-line form of a result adds if it missed its tolerance, and else nothing."""
    return "" if report.converged else f", {_MISSED}"
