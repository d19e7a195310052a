"""Progress on standard error: a bar in a terminal, an occasional line in a log or notebook."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

SECONDS_TO_FIRST_LINE = 5.0
SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def show_progress(
    title: str, total: int | None, enabled: bool = True, before: str | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that records finished steps. With no `total`, only time is shown.

    `before` is the title until that function's first call.
    """
    done, begun = 0.0, before is None

    def text() -> str:
        count = "" if total is None else f" {min(int(done + 1e-6), total)}/{total}"
        return title + count if begun else str(before)

    def advance(steps: float) -> None:
        nonlocal done, begun
        done, begun = done + steps, True

    if enabled and (console := _terminal()) is not None:
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
        # A redirect would also take what the caller's other threads print.
        with Progress(
            *columns, console=console, transient=True, redirect_stdout=False, redirect_stderr=False
        ) as bar:
            task = bar.add_task(text(), total=total)

            def redraw(steps: float) -> None:
                advance(steps)
                bar.update(task, description=text(), completed=done)

            yield redraw
        return

    started, finished = time.monotonic(), threading.Event()

    def report() -> None:
        pause = SECONDS_TO_FIRST_LINE
        while enabled and not finished.wait(pause):
            print(f"{text()} ({time.monotonic() - started:.0f} s)", file=sys.stderr)
            pause = SECONDS_BETWEEN_LINES

    threading.Thread(target=report, daemon=True).start()
    try:
        yield advance
    finally:
        finished.set()


def _terminal() -> Any:
    """Rich's console on standard error, if that is a terminal. Rich is slow to import."""
    forced = not {"FORCE_COLOR", "TTY_COMPATIBLE"}.isdisjoint(os.environ)
    if not forced and not getattr(sys.stderr, "isatty", bool)():
        return None
    from rich.console import Console

    console = Console(stderr=True)
    return console if console.is_terminal and not console.is_jupyter else None
