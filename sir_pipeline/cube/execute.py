"""Running one task per block on dask, with progress."""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import dask.threaded
from dask.callbacks import Callback

from sir_pipeline.cube.cores import usable_cores
from sir_pipeline.progress import Progress

T = TypeVar("T")


def for_each_block(
    title: str,
    task: Callable[[int], T],
    blocks: Sequence[int],
    client: Any = None,
    receive: Callable[[T], None] = lambda _: None,
) -> None:
    """Run `task` on this process's threads, or on a cluster. `receive` gets each result here, one at a time."""
    progress, done = Progress(title), itertools.count(1)

    def finished(result: T) -> None:
        receive(result)
        progress.show(next(done) / len(blocks))

    with progress:
        if client is None:
            _on_threads(title, task, blocks, finished)
        else:
            _on_cluster(task, blocks, client, finished)


def _on_threads(title: str, task: Callable[[int], T], blocks: Sequence[int], finished: Callable[[T], None]) -> None:
    graph = {(title, block): (task, block) for block in blocks}
    callback = Callback(posttask=lambda _key, result, *_: finished(result))
    # dask's default thread pool is global. A forked process would inherit it without its threads, and hang.
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or usable_cores()) as pool:
        dask.threaded.get(graph, list(graph), pool=dask.config.get("pool", pool), callbacks=[callback._callback])


def _on_cluster(task: Callable[[int], T], blocks: Sequence[int], client: Any, finished: Callable[[T], None]) -> None:
    from distributed import as_completed

    # Sent once, and as a task: scattered data would be lost with the worker that holds it.
    shared = client.submit(_unpack, _OpaqueTask(task), pure=False)
    pending = as_completed(client.map(_apply, blocks, task=shared, pure=False), loop=client.loop)
    try:
        for future in pending:
            finished(future.result())
            future.release()
    finally:
        client.cancel(list(pending.futures))


class _OpaqueTask:
    """Keeps dask from looking for tasks and futures inside a study."""

    def __init__(self, task: Callable[[int], Any]) -> None:
        self.task = task


def _unpack(wrapped: _OpaqueTask) -> _OpaqueTask:
    return wrapped


def _apply(block: int, task: _OpaqueTask) -> Any:
    return task.task(block)
