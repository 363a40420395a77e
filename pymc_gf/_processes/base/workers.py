"""Work that is spread over a Dask client."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle

from ..._cluster.spread import task_key


def check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise TypeError(f"`client` is {client!r}. Give a `dask.distributed.Client`, or None.")


def in_order(
    client: Any, task: Callable[..., Any], shared: Any, work: Iterable[tuple[Any, ...]]
) -> Iterator[Any]:
    """Yield ``task(shared, *item)`` for each item in turn, with only a few under way at once.

    Without a `client` the work is done here. With one, `shared` is the result of a task and not
    scattered, so that Dask can make it again if a worker dies.
    """
    if client is None:
        yield from (task(shared, *item) for item in work)
        return
    check_client(client)
    common = client.submit(cloudpickle.loads, cloudpickle.dumps(shared), key=task_key("shared"))
    futures = (client.submit(task, common, *item, key=task_key(task.__name__)) for item in work)
    running: deque[Any] = deque()
    try:
        running.extend(itertools.islice(futures, 2 * max(sum(client.nthreads().values()), 1)))
        while running:
            yield running[0].result()
            running.popleft()
            running.extend(itertools.islice(futures, 1))
    finally:
        client.cancel([*running, common])
