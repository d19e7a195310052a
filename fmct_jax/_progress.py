"""Progress on standard error: a bar in a terminal, an occasional line in a log or notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def show_progress(
    title: str, total: int | None, enabled: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield a function that records finished steps. With no `total`, only time is shown."""
    console = Console(stderr=True)
    if enabled and console.is_terminal and not console.is_jupyter:
        text = "{task.description}" + ("" if total is None else " {task.completed}/{task.total}")
        columns = TextColumn(text, markup=False), BarColumn(), TimeElapsedColumn()
        with Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task(title, total=total)
            yield lambda steps: bar.advance(task, steps)
        return

    done, started, finished = 0, time.monotonic(), threading.Event()

    def advance(steps: int) -> None:
        nonlocal done
        done += steps

    def report() -> None:
        while enabled and not finished.wait(SECONDS_BETWEEN_LINES):
            count = "" if total is None else f" {done}/{total}"
            print(f"{title}{count} ({time.monotonic() - started:.0f} s)", file=sys.stderr)

    threading.Thread(target=report, daemon=True).start()
    try:
        yield advance
    finally:
        finished.set()
