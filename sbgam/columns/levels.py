"""The order of a factor's levels, which depends neither on the rows' order nor on their parts."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any


def sort_levels(levels: Iterable[Any]) -> list[Any]:
    levels = list(levels)
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def merge_orders(orders: Sequence[tuple[Any, ...]]) -> tuple[Any, ...] | None:
    """All the levels, in an order that agrees with each partition's. None if there is none.

    Where the partitions leave a choice, the level that sorts first comes first.
    """
    orders = list(dict.fromkeys(orders))
    if len(orders) == 1:
        return orders[0]
    levels = sort_levels({level for order in orders for level in order})
    rank = {level: position for position, level in enumerate(levels)}
    steps = {(rank[a], rank[b]) for order in orders for a, b in pairwise(order)}
    waiting, following = Counter(later for _, later in steps), defaultdict(list)
    for earlier, later in steps:
        following[earlier].append(later)
    ready, merged = [j for j in range(len(levels)) if not waiting[j]], []
    while ready:  # a topological sort
        merged.append(heapq.heappop(ready))
        for later in following[merged[-1]]:
            waiting[later] -= 1
            if not waiting[later]:
                heapq.heappush(ready, later)
    return tuple(levels[j] for j in merged) if len(merged) == len(levels) else None
