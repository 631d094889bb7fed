"""Exact linear lumping: merging states in ways that change no value, for any controller.

States with the same future merge, which removes variables that no longer matter. States with proportional pasts merge
too, because they always hold probability in a fixed ratio. The second is the paper's Lemma 1, applied exactly where
the chain shows its premise: all (k̂, v) that follow one k become one state that mixes their decisions.
"""

import math
from collections.abc import Sequence

from deepdecs.model.exploration.polynomials import scaled, total
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System, gather

_SAME_RATIO = 1e-14
_WORTH_ANOTHER_PASS = 0.98
_MAX_COMPARISONS = 32
_MAX_ROUNDS, _MAX_EDGE_VISITS = 30, 150_000


def lump(system: System) -> System:
    while True:
        before = len(system.rows)
        system = _merge_futures(system)
        if len(system.rows) > _WORTH_ANOTHER_PASS * before or len(system.rows) == before:
            system = _merge_pasts(system)
            if len(system.rows) > _WORTH_ANOTHER_PASS * before:
                return system


def _merge_futures(system: System) -> System:
    """By bisimulation: take all states to be alike, and part those whose edges then differ, until no more part.

    Along a long path that takes a round for each state. So if it lasts, only states with the very same edges merge.
    """
    size, kinds = len(system.rows), _Numbering()
    earned = [kinds[tuple(frozenset(reward.items()) for reward in rewards)] for rewards in system.rewards]
    earned[0] = -1  # the start stays apart
    edges = [[(target, kinds[frozenset(weight.items())]) for target, weight in row.items()] for row in system.rows]

    def parted(blocks: Sequence[int]) -> list[int]:
        """Each state's block, by its rewards and by its edges into these blocks."""
        block_of, numbering = [*blocks, LOST, GOAL], _Numbering()
        futures = (sorted([(block_of[target], weight) for target, weight in row]) for row in edges)
        return [numbering[gains, tuple(future)] for gains, future in zip(earned, futures, strict=True)]

    blocks = [0] * size
    for _ in range(min(_MAX_ROUNDS, _MAX_EDGE_VISITS // system.edges)):
        coarser, blocks = blocks, parted(blocks)
        if blocks == coarser or max(blocks) == size - 1:
            break
    else:
        blocks = parted(range(size))
    return system if max(blocks) == size - 1 else system.renumbered(dict(enumerate(blocks)))


class _Numbering(dict[object, int]):
    """Gives each new key the next number."""

    def __missing__(self, key: object) -> int:
        return self.setdefault(key, len(self))


def _merge_pasts(system: System) -> System:
    pasts: list[list[tuple[tuple, float]]] = [[] for _ in system.rows]
    for state, row in enumerate(system.rows):
        for target, weight in row.items():
            if target >= 0:
                pasts[target] += [((state, monomial), weight[monomial]) for monomial in sorted(weight)]
    sizes = [math.fsum(abs(value) for _, value in past) or 1.0 for past in pasts]
    groups: list[list[int]] = []
    alike: dict[tuple, list[tuple[list[float], int]]] = {}
    numbers = {}
    for state, past in enumerate(pasts):
        shape = [value / sizes[state] for _, value in past]
        known = alike.setdefault(tuple(key for key, _ in past) or (state,), [])
        number = next((n for other, n in known[:_MAX_COMPARISONS] if _same(shape, other)), len(groups))
        if number == len(groups):
            groups.append([])
            known.append((shape, number))
        groups[number].append(state)
        numbers[state] = number
    if len(groups) == len(numbers):
        return system
    rows, rewards = list(system.rows), list(system.rewards)
    for group in groups:
        if len(group) > 1:
            whole = math.fsum(sizes[state] for state in group)
            shares = [(state, sizes[state] / whole) for state in group]
            rows[group[0]] = gather(
                (t, scaled(w, share)) for state, share in shares for t, w in system.rows[state].items()
            )
            rewards[group[0]] = tuple(
                total(scaled(system.rewards[state][column], share) for state, share in shares)
                for column in range(len(system.rewards[0]))
            )
    return System(rows, rewards, system.horizon, system.probability).renumbered(numbers)


def _same(shape: list[float], other: list[float]) -> bool:
    return all(math.isclose(a, b, rel_tol=_SAME_RATIO) for a, b in zip(shape, other, strict=True))
