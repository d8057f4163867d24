"""Sharing an eager call's blocks of paths between threads, and stopping them on Ctrl-C."""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any

from .._devices import usable_cores
from ._runtime import CANCELLED, TURNS, BlockQueue

# In operations on one lane. Less is not worth waking a thread for.
_WORK_OF_A_THREAD = 2 * 10**6
# More must not keep Ctrl-C waiting.
_LONG_WORK = 2 * 10**8
_SECONDS_BETWEEN_LOOKS = 0.1


def run_blocks(
    task: Callable[[], Any],
    queue: BlockQueue,
    lanes: int,
    work_of_a_path: int,
    refills: bool,
    report: Callable[[int], Any],
) -> None:
    """`task` takes turns until the queue is empty. `report` is told the paths done."""
    blocks = -(-queue.paths // lanes)
    work = max(blocks * lanes * work_of_a_path, 1)
    wanted = min(blocks, 1 + work // _WORK_OF_A_THREAD)
    cores = usable_cores() if wanted > 1 or work >= _LONG_WORK else ()
    threads = max(min(wanted, len(cores)), 1)
    # Long paths are taken a block at a time, so that progress shows.
    turn = 1 + min(blocks // (threads * TURNS), _LONG_WORK * blocks // work)
    queue.turn = lanes if refills else turn * lanes
    # The caller shares a short run. It only watches a long one, as Python must for Ctrl-C.
    is_short, running = work < _LONG_WORK, []
    try:
        for _ in range(threads - is_short):
            running.append(_pool(os.getpid(), cores).submit(task))
        if is_short:
            task()
            running = [x for x in running if not x.cancel()]
        while running and concurrent.futures.wait(running, _SECONDS_BETWEEN_LOOKS)[1]:
            report(queue.done)
    except BaseException:
        queue.stop = CANCELLED
        concurrent.futures.wait(running)
        raise


@functools.lru_cache(1)
def _pool(*process_and_cores: Any) -> concurrent.futures.Executor:
    """A fork has none of the threads, and a thread keeps the cores that it began with.

    It grows only when no thread is idle, so one caller never waits for another.
    """
    return concurrent.futures.ThreadPoolExecutor(2**12, "diffrax_sig")
