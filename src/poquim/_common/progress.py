"""Progress on standard error, which appears only once the work has proved slow."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
PATIENCE = 1.0


class _Line:
    """One line with a `title`, the latest `detail` and the time so far, drawn by its own thread."""

    def __init__(self, title: str) -> None:
        self.title, self.detail, self.started = title, "", time.monotonic()
        self.finished = threading.Event()

    def __rich__(self) -> str:
        detail = f": {self.detail}" if self.detail else ""
        return f"{self.title}{detail} ({time.monotonic() - self.started:.0f} s)"

    def draw(self) -> None:
        """Keep the line up to date until the work is finished, and then remove it."""
        if self.finished.wait(PATIENCE):
            return
        from rich.console import Console
        from rich.live import Live

        console = Console(stderr=True, highlight=False)
        with Live(self, console=console, transient=True, redirect_stdout=False):
            self.finished.wait()


_shown: ContextVar[_Line | None] = ContextVar("shown", default=None)


@contextmanager
def working(title: str) -> Iterator[None]:
    """Show on a terminal that this work goes on, unless it is part of some that is shown."""
    if _shown.get() is not None or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    token = _shown.set(line := _Line(title))
    (thread := threading.Thread(target=line.draw, daemon=True)).start()
    try:
        yield
    finally:
        line.finished.set()
        thread.join()
        _shown.reset(token)


def report(detail: str) -> None:
    """Say how far the work that is shown has come."""
    if line := _shown.get():
        line.detail = detail


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """The items in turn, with a bar, or with their count on the line of any work that is shown."""
    total = len(items) if isinstance(items, Sized) else total
    if _shown.get() is not None:
        for done, item in enumerate(items, 1):
            report(f"{description.lower()}, {done:,} of {total:,}")
            yield item
        return
    started, bar = time.monotonic(), None
    with ExitStack() as stack:
        for done, item in enumerate(items, 1):
            yield item
            if bar is None and done != total and time.monotonic() - started > PATIENCE:
                from rich.console import Console
                from rich.progress import Progress

                console = Console(stderr=True)
                bar = Progress(console=console, transient=True, redirect_stdout=False)
                if console.is_terminal or console.is_jupyter:
                    stack.enter_context(bar)
                task = bar.add_task(description, total=total)
            if bar is not None:
                bar.update(task, completed=done)
