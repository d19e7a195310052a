"""Progress on standard error: a bar in a terminal or notebook, an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 15


@contextmanager
def show_progress(
    title: str, total: int | None, enabled: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield a function that records finished steps. With no `total`, only time is shown."""
    console = Console(stderr=True)
    if enabled and (console.is_terminal or console.is_jupyter):
        text = "{task.description}" + ("" if total is None else " {task.completed}/{task.total}")
        columns = TextColumn(text, markup=False), BarColumn(), TimeElapsedColumn()
        with Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task(title, total=total)
            yield lambda steps: bar.advance(task, steps)
        return

    done, printed = 0, time.monotonic()

    def advance(steps: int) -> None:
        nonlocal done, printed
        done += steps
        if enabled and time.monotonic() - printed > _SECONDS_BETWEEN_LINES:
            print(f"{title} {done}/{total}", file=sys.stderr, flush=True)
            printed = time.monotonic()

    yield advance
