"""Union-find on the host, for merging along the sorted edges of a spanning tree."""

from __future__ import annotations


class UnionFind:
    """Disjoint sets of the nodes 0 to n - 1. The caller chooses which root survives a union."""

    def __init__(self, n: int) -> None:
        self._parent = list(range(n))

    def find(self, node: int) -> int:
        """Return the root of the set of `node`, halving the path to it."""
        parent = self._parent
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    def union(self, root: int, *, into: int) -> None:
        """Merge the set of `root` into that of the root `into`."""
        self._parent[root] = into
