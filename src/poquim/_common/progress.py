"""A progress bar on standard error, which appears only once the work has proved slow."""

import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack
from typing import TypeVar

T = TypeVar("T")
PATIENCE = 1.0


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    total = len(items) if isinstance(items, Sized) else total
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
