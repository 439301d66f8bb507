"""This rank's threads."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from flatray_vmc.parallel.launch import world

A = TypeVar("A")
B = TypeVar("B")


def on_threads(work: Callable[[A], B], items: Iterable[A], threads: int) -> list[B]:
    """`work` of each item. With several threads, BLAS gets none of its own meanwhile."""

    def quietly(item: A) -> B:
        with np.errstate(all="ignore"):  # Results are checked for finiteness instead.
            return work(item)

    if threads == 1 or not world().allows_threads:
        return list(map(quietly, items))
    with serial_blas():
        return list(_pool(threads).map(quietly, items))


def in_shares(work: Callable[[A], B], items: Iterable[A], threads: int) -> list[B]:
    """For small items. Each thread takes every so manyth, as a task each would cost too much."""
    listed = list(items)
    shares = on_threads(lambda k: list(map(work, listed[k::threads])), range(threads), threads)
    return [shares[k % threads][k // threads] for k in range(len(listed))]


def serial_blas() -> AbstractContextManager[object]:
    return _libraries().limit(limits=1)


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@functools.lru_cache(maxsize=1)
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="flatray")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child has none of the threads.
