"""Progress bars: on a terminal only, and only once a step has run for a while."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DELAY = 1.5
enabled: ContextVar[bool] = ContextVar("progress", default=True)


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances the bar. Without `total` the bar counts steps."""
    isatty = getattr(sys.stderr, "isatty", None)
    if not (enabled.get() and isatty and isatty()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: step {n} [{elapsed}]"
    with tqdm(desc=label, total=total, delay=_DELAY, leave=False, bar_format=layout) as bar:
        yield bar.update
