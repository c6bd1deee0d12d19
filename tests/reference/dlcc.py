"""DLCC with sets and loops, from the paper and the rules of the authors' code. Centers are rows."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np


class DLCC:
    def __init__(self, x, similarity, size, depths):
        """`depths(points)` returns the depth of each point among all of them."""
        self.n, self.s, self.S = len(x), size, similarity
        self.N, self.LD, self.rank, self.f = [], [], [], Counter()
        for i in range(self.n):
            others = sorted(set(range(self.n)) - {i}, key=lambda q: (-similarity[i, q], q))
            self.N.append([i, *others[: size - 1]])
            local = np.array(depths(x[self.N[i]]))
            self.f[self.N[i][local.argmax()]] += 1
            self.LD.append(local[0])
            self.rank.append(1 + (local > local[0]).sum())
        self.sets = [set(each) for each in self.N]
        self.all = sorted(self.f, key=lambda c: (-self.f[c], c))
        self.first = [c for c in self.all if self.rank[c] <= 2 and self.f[c] >= 2]

    def M(self, a, b):
        return Fraction(len(self.sets[a] & self.sets[b]), self.s)

    def most(self, a, others):
        return max((self.M(a, b) for b in others if b != a), default=0)

    def covered(self, centers):
        return set().union(*(self.sets[c] for c in centers))

    def P(self, centers):
        return len(self.covered(centers)) / self.n

    def unique(self, group, groups):
        return self.covered(group) - self.covered(c for g in groups if g != group for c in g)

    def chain(self, start, centers, linked):
        found = set(start)
        while more := {b for a in found for b in centers if linked(self.M(a, b))} - found:
            found |= more
        return found

    def stable(self, centers):
        near = {a: [v for v in self.N[a][1 : self.s // 2] if v in centers] for a in centers}
        mean = {a: sum(self.M(a, v) for v in near[a]) / max(1, len(near[a])) for a in centers}
        depth_rank = {a: (self.LD[a], -centers.index(a)) for a in centers}
        stable = []
        for a in sorted(centers):
            b = max(near[a], key=lambda v: self.M(a, v), default=a)
            threshold = min(max(min(mean[a], mean[b]), Fraction(2, 5)), Fraction(3, 4))
            if not any(
                self.M(a, v) >= threshold and depth_rank[v] > depth_rank[a] for v in near[a]
            ):
                stable.append(a)
        return stable

    def group(self, centers, stable=None):
        stable, groups = stable or self.stable(centers), {}
        for a in centers:
            head = a if a in stable else max(stable, key=lambda b: self.M(a, b))
            groups.setdefault(head, []).append(a)
        return list(groups.values())

    def margin(self, c, group, groups):
        between = [min(self.M(c, b) for b in g) for g in groups if c not in g]
        return min(self.M(c, b) for b in group) - max(between, default=-1)

    def violators(self, groups):
        loose = [c for g in groups for c in g if self.margin(c, g, groups) < 0]
        astray = [
            c
            for g in groups
            for c in g
            if len(g) > 1 and self.most(c, g) < self.most(c, set().union(*groups) - set(g))
        ]
        return loose, astray

    def cut_list(self, centers):
        for t in range(1, len(centers)):
            head, a, b = centers[: t - 1], centers[t - 1], centers[t]
            if self.f[a] == self.f[b] and self.P([*head, b]) > self.P([*head, a]):
                centers[t - 1], centers[t] = b, a
        groups = self.group(centers)
        heads = self.stable(centers)
        groups.sort(key=lambda g: min(set(g) & set(heads)))
        while True:
            worst = min(groups, key=lambda g: len(self.unique(g, groups)))
            if len(self.unique(worst, groups)) >= self.s / 10:
                break
            threshold = max(self.most(c, worst) for c in worst) if len(worst) > 1 else 2
            dropped = self.chain(worst, centers, lambda m, threshold=threshold: m >= threshold)
            dropped = worst if dropped == set(centers) else dropped
            centers = [c for c in centers if c not in dropped]
            groups = only(groups, centers)
        positions = range(1, len(centers) + 1)
        if self.P(centers) <= 0.75:
            return centers
        cut = min(
            t
            for t in positions
            if self.P(centers[:t]) >= 0.75 and len(only(groups, centers[:t])) == len(groups)
        )
        if cut >= len(centers) - 1:
            return centers
        count = sum(map(len, self.violators(only(groups, centers[:cut]))))
        for t in positions[cut:]:
            some, c = only(groups, centers[:t]), centers[t - 1]
            own = next(g for g in some if c in g)
            sums = {a: sum(self.M(a, b) for b in own) for a in own}
            outward = {a: self.most(a, set(centers[:t]) - set(own)) for a in own}
            if sums[c] == min(sums.values()) and outward[c] == min(outward.values()):
                now = sum(map(len, self.violators(some)))
                if now > count + 1:
                    break
                count, cut = now, t
        return centers[:cut]

    def extend_list(self, centers):
        kept = []
        groups = self.group(centers)
        for c in centers:
            own = next(g for g in groups if c in g)
            within = [self.M(c, b) for b in own if b != c]
            if within and sum(within) / len(within) > self.most(c, set(centers) - set(own)):
                kept.append(c)
        while self.P(kept) < 0.9 * self.P(self.all):
            kept.append(max(sorted(self.all), key=lambda c: self.P([*kept, c])))
        return kept

    def min_groups(self, k=None):
        enough = self.P(self.first) >= 0.75
        centers = self.cut_list(list(self.first)) if enough else self.extend_list(self.first)
        stable = self.stable(centers)
        while k and len(stable) < k:
            unstable, costs = [c for c in centers if c not in stable], {}
            for p in unstable:
                threshold = self.most(p, [c for c in centers if self.LD[c] > self.LD[p]])
                if m := sum(self.LD[c] < self.LD[p] and self.M(p, c) > threshold for c in unstable):
                    costs[p] = self.most(p, stable) * math.exp(-0.05 * m)
            if not costs:
                break
            stable.append(min(costs, key=costs.get))
        groups = self.group(centers, stable)[:k]
        while True:
            while loose := self.violators(groups)[0]:
                options = [
                    [[c for c in g if c != out] for out in g] if set(g) & set(loose) else [g]
                    for g in groups
                ]
                groups = [
                    max(each, key=lambda g: sum(self.margin(c, g, groups) for c in g))
                    for each in options
                ]
            groups = only(groups, set(centers) - set(self.violators(groups)[1]))
            if not self.violators(groups)[0]:
                return groups

    def min_initial(self, groups):
        if len(groups) == 1:
            return np.zeros(self.n, dtype=int)
        z = (self.S + self.S.T) / 2
        close = np.array([z[:, g].max(1) for g in groups]).T

        def score(i, k):
            a, b = close[i, k], np.delete(close[i], k).max()
            return (a - b) / max(a, b)

        A = [self.unique(g, groups) for g in groups]
        rest = set(range(self.n)).difference(*A)
        B = [{i for i in rest if close[i].argmax() == k} for k in range(len(groups))]
        means = [np.mean([score(i, k) for i in b] or [-2]) for k, b in enumerate(B)]
        for k, mean in enumerate(means):
            for i in [i for i in A[k] if score(i, k) < mean]:
                A[k].remove(i)
                B[k if score(i, k) >= 0 else close[i].argmax()].add(i)
        if empty := [g for g, pool in zip(groups, A) if not pool]:
            return self.min_initial([g for g in groups if g != empty[-1]])
        labels = np.full(self.n, -1)
        for k in range(len(groups)):
            scores, m = sorted((score(i, k) for i in A[k]), reverse=True), len(A[k])
            at = max(range(max(m // 2, 1), m), key=lambda t: scores[t - 1] - scores[t], default=1)
            threshold = 1
            if m < self.s / 2:
                level = 1 - (self.s / 2 - m) / len(B[k]) if B[k] else 0
                uncertain = [score(i, k) for i in B[k]]
                threshold = np.quantile(uncertain, level, method="hazen") if level > 0 else 0
            labels[[*A[k], *(i for i in B[k] if score(i, k) > min(scores[at - 1], threshold))]] = k
        return labels

    def max_groups(self, delta):
        centers = [c for c in self.first if self.most(c, self.first)]
        if self.P(centers) < 0.85:
            others = [c for c in self.all if c not in centers]
            apart = [c for c in others if not self.most(c, centers)]
            moved = [c for c in others if 0 < self.most(c, centers) < self.most(c, apart)]
            centers = [c for c in centers if not self.most(c, moved)] + apart + moved
            centers = [c for c in centers if self.most(c, centers)]
        chains = {frozenset(self.chain([c], centers, lambda m: float(m) > delta)) for c in centers}
        return [sorted(each) for each in chains]

    def max_initial(self, groups):
        labels = np.full(self.n, -1)
        for i in range(self.n):
            shares = [Fraction(sum(i in self.sets[c] for c in g), len(g)) for g in groups]
            if max(shares) > 0 and shares.count(max(shares)) == 1:
                labels[i] = shares.index(max(shares))
        return labels

    def knn(self, initial, k=5):
        labels, known = initial.copy(), np.flatnonzero(initial >= 0)
        for i in np.flatnonzero(initial < 0):
            votes = [initial[q] for q in sorted(known, key=lambda q: -self.S[i, q])[:k]]
            labels[i] = max(votes, key=votes.count)
        return labels


def only(groups, centers):
    return [kept for g in groups if (kept := [c for c in g if c in centers])]
