"""One line of progress: on a terminal only, and only once the outermost task has run for a while.

The same tasks go to the logger "lowrank_hinf": those that take a second and all notes as INFO, and the rest as DEBUG.
"""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_DELAY, _NOTABLE = 1.5, 1.0  # seconds
_log = logging.getLogger("lowrank_hinf")
enabled: ContextVar[bool] = ContextVar("progress", default=True)


@dataclass
class _Task:
    label: str
    total: float | None
    done: float = 0.0
    note: str = ""

    def __str__(self) -> str:
        steps = f", step {self.done:g}" if self.done else ""
        count = f" {min(1.0, self.done / self.total):.0%}" if self.total else steps
        return self.label + count + (f" ({self.note})" if self.note else "")


class _Line:
    """Shows the tasks that are under way, from the outermost to the innermost."""

    def __init__(self, stack: ExitStack) -> None:
        from tqdm import tqdm

        self.tasks: list[_Task] = []
        self.bar = stack.enter_context(tqdm(delay=_DELAY, leave=False, miniters=0, bar_format="[{elapsed}] {desc}"))

    def show(self, at_once: bool = False) -> None:
        self.bar.set_description_str(" > ".join(map(str, self.tasks)), refresh=False)
        if not self.bar.update(0) and at_once and self.bar.format_dict["elapsed"] >= _DELAY:
            self.bar.refresh()


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances this task. Without `total` the task counts steps."""
    start = time.perf_counter()
    _log.debug("%s begins", label)
    with _shown(label, total) as advance:
        yield advance
    seconds = time.perf_counter() - start
    _log.log(logging.INFO if seconds >= _NOTABLE else logging.DEBUG, "%s took %.3g s", label, seconds)


@contextmanager
def _shown(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    isatty = getattr(sys.stderr, "isatty", None)
    if not (enabled.get() and isatty and isatty()):
        yield lambda amount: None
        return
    with ExitStack() as stack:
        line, task = _line.get() or _Line(stack), _Task(label, total)
        stack.callback(_line.reset, _line.set(line))
        line.tasks.append(task)
        stack.callback(line.tasks.pop)
        line.show(at_once=True)

        def advance(amount: float) -> None:
            task.done += amount
            line.show()

        yield advance


def annotate(note: str) -> None:
    """Show `note` beside the innermost task, for as long as that lasts."""
    _log.info("trying %s", note)
    if (line := _line.get()) is not None:
        line.tasks[-1].note = note
        line.show(at_once=True)
