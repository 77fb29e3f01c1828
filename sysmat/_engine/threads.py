"""The thread pool on which kernels run."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from sysmat import _checks


def thread_count(n_jobs: int | None) -> int:
    """`n_jobs` as joblib counts it, except that None means every core the process may use."""
    jobs = -1 if n_jobs is None else _checks.integer("n_jobs", n_jobs, least=-1024)
    if jobs == 0:
        raise ValueError("n_jobs must not be 0; use 1 for one thread or -1 for all cores")
    return jobs if jobs > 0 else max(_cores() + 1 + jobs, 1)


@functools.cache
def _cores() -> int:
    import joblib

    return joblib.cpu_count()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, as threads do not survive a fork. It grows on demand."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="sysmat")


def run_all(function: Callable[[Any], Any], tasks: Sequence[Any], threads: int) -> None:
    """Call `function` on every task. Each thread, the caller too, takes the next when it is free."""
    remaining = iter(tasks)

    def work() -> None:
        for task in remaining:
            function(task)

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(threads, len(tasks)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
