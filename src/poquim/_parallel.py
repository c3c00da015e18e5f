"""Run independent tasks through joblib, on whatever back end is active."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from poquim._errors import PoquimError, PoquimWarning
from poquim._machine import blas_threads
from poquim._progress import track

T = TypeVar("T")


def run_all(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    description: str,
) -> list[T]:
    """The results, in the order of the tasks."""
    import joblib

    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise PoquimError(
            f"The number of jobs must be 1 or more, or -1 for all cores, not {n_jobs!r}."
        )
    with warnings.catch_warnings(action="ignore", category=PoquimWarning):
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
        results = parallel(joblib.delayed(_in_worker)(function, task) for task in tasks)
        return list(track(results, description, len(tasks)))


def _in_worker(function: Callable[..., T], task: tuple[Any, ...]) -> T:
    # Tasks report their cautions in their results.
    with blas_threads(), warnings.catch_warnings(action="ignore", category=PoquimWarning):
        return function(*task)
