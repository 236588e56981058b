"""Passes over the partitions of a Dask frame.

The source is read and encoded once. Each worker keeps its share in temporary files, which a pass
maps into memory. If a worker dies, Dask makes its share again from the source. If the files would
not fit, each pass reads the source.
"""

import shutil
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

from sbgam.passes.partitioned import heap
from sbgam.passes.partitioned.spill import Spilled, scratch_folder
from sbgam.passes.rows import add, cut, finished, quietly

T = TypeVar("T")
_ROOM = 0.5  # the share of the workers' free disk space that one copy of the rows may take


@dataclass(frozen=True)
class PartitionedRows:
    partitions: Sequence[Any]  # each is a delayed `Sample`
    steps: tuple[partial, ...] = ()  # that are applied to each of its chunks, in turn
    held: Sequence[Any] = ()  # the spilled chunks of each, or futures of those,
    done: int = 0  # after this many of the steps

    def __getstate__(self) -> dict[str, Any]:
        """A copy may outlive the cluster."""
        return vars(self) | {"held": (), "done": 0}

    def map(self, function: Callable[..., Any], *args: Any) -> "PartitionedRows":
        return replace(self, steps=(*self.steps, partial(quietly, function, args)))

    def _tasks(self, function: Callable[[Any, "_Steps"], Any]) -> list[Any]:
        import dask

        client = _client()
        usable = self.held and all(_is_ready(each, client) for each in self.held)
        parts, steps = (
            (self.held, self.steps[self.done :]) if usable else (self.partitions, self.steps)
        )
        # One node of the graph, so that the steps' arguments are sent to each worker once.
        shared = dask.delayed(_Steps(steps), traverse=False, pure=False)
        task = dask.delayed(function, pure=False)
        if not (usable and client):
            return [task(part, shared) for part in parts]
        # Dask takes a file's handle to be cheap to move, so it is told where each task belongs.
        sys.modules["distributed"].wait(parts)
        tasks, holders = [], client.who_has(parts)
        for part in parts:
            with dask.annotate(workers=list(holders[part.key]), allow_other_workers=True):
                tasks.append(task(part, shared))
        return tasks

    def kept(self) -> "PartitionedRows":
        try:
            return self._spilled()
        except OSError:  # if it is the source that cannot be read, the next pass will say so
            return self

    def _spilled(self) -> "PartitionedRows":
        import dask

        tasks, client = self._tasks(_hold), _client()
        if not (tasks and (client or _shares_memory())):
            return self
        if client is None:
            first, room = tasks[0].compute(), _free_space()
            size = first.size
        else:
            first, room = client.compute(tasks[0]), min(client.run(_free_space).values(), default=0)
            size = client.submit(getattr, first, "size").result()
        if size * len(tasks) > _ROOM * room:
            return self
        rest = dask.compute(*tasks[1:]) if client is None else client.compute(tasks[1:])
        return replace(self, held=[first, *rest], done=len(self.steps))

    def total(self, function: Callable[..., T], *args: Any) -> T:
        import dask

        sums = self.map(function, *args)._tasks(_total)
        while len(sums) > 1:
            sums = [dask.delayed(_add_all)(*sums[k : k + 4]) for k in range(0, len(sums), 4)]
        return sums[0].compute()


def _client() -> Any:
    """That of the cluster on which Dask now computes, if it does so on one."""
    import dask.base

    if (distributed := sys.modules.get("distributed")) is None:
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, distributed.Client) else None


def _shares_memory() -> bool:
    """Whether Dask's local scheduler computes in this process."""
    import dask.base
    import dask.local
    import dask.threaded

    return dask.base.get_scheduler() in (None, dask.threaded.get, dask.local.get_sync)


def _is_ready(held: Any, client: Any) -> bool:
    """Whether the present scheduler can use it."""
    if isinstance(held, Spilled):
        return client is None and _shares_memory()
    return held.client is client and not held.cancelled()


def _free_space() -> int:
    return shutil.disk_usage(scratch_folder()).free


class _Steps:
    """Functions applied in turn, in an object that Dask does not look inside."""

    def __init__(self, steps: tuple[partial, ...]) -> None:
        self.steps = steps

    def over(self, chunks: Iterable[Any]) -> Iterable[Any]:
        for chunk in chunks:
            for step in self.steps:
                chunk = step(chunk)
            yield chunk


def _hold(part: Any, steps: _Steps) -> Spilled:
    if isinstance(part, Spilled):
        return part.map(lambda chunks: list(steps.over(chunks)))
    return Spilled(list(steps.over(cut(part, False))), {})


def _total(part: Any, steps: _Steps) -> Any:
    block = heap.reserve()
    if isinstance(part, Spilled):
        part.reserve = block  # so that it lasts from one pass to the next
    chunks = part.get() if isinstance(part, Spilled) else cut(part, False)
    return finished(reduce(add, steps.over(chunks), None))


def _add_all(*results: Any) -> Any:
    return reduce(add, results)
