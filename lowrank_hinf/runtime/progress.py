"""One line of progress: on a terminal only, and only once the outermost task has run for a while."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_DELAY = 1.5  # seconds
enabled: ContextVar[bool] = ContextVar("progress", default=True)


@dataclass
class _Task:
    label: str
    total: float | None
    done: float = 0.0
    note: str = ""

    def __str__(self) -> str:
        count = f" {min(1.0, self.done / self.total):.0%}" if self.total else f", step {self.done:g}" * bool(self.done)
        return self.label + count + f" ({self.note})" * bool(self.note)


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
    if (line := _line.get()) is not None:
        line.tasks[-1].note = note
        line.show(at_once=True)
