"""Run independent tasks through joblib, on whatever back end is active."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from poquim._common.errors import PoquimError, collecting
from poquim._common.progress import track
from poquim._common.threads import blas_threads

T = TypeVar("T")


def check_jobs(n_jobs: object) -> int | None:
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise PoquimError(
            f"The number of jobs must be 1 or more, or -1 for all cores, not {n_jobs!r}."
        )
    return int(n_jobs)


def run_all(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    description: str,
) -> list[T]:
    """The results, in the order of the tasks."""
    import joblib

    # A back end that cannot stream its results only goes without the progress bar.
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(check_jobs(n_jobs), return_as="generator" if streams else "list")
    # Workers that are threads of this process share its limit.
    with blas_threads():
        results = parallel(joblib.delayed(_in_worker)(function, task) for task in tasks)
        return list(track(results, description, len(tasks)))


def _in_worker(function: Callable[..., T], task: tuple[Any, ...]) -> T:
    # Tasks report their cautions in their results.
    with blas_threads(), collecting():
        return function(*task)
