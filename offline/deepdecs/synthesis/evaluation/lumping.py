"""Exact linear lumping: merging states in ways that change no value, for any controller.

States with the same future merge, which removes variables that no longer matter. States with proportional pasts merge
too, because they always hold probability in a fixed ratio. The second is the paper's Lemma 1, applied exactly where
the chain shows its premise: all (k̂, v) that follow one k become one state that mixes their decisions.
"""

import math

from deepdecs.model.exploration.polynomials import scaled, total
from deepdecs.synthesis.evaluation.system import System, gather

_SAME_RATIO = 1e-14
_WORTH_ANOTHER_PASS = 0.98
_MAX_COMPARISONS = 32


def lump(system: System) -> System:
    while True:
        before = len(system.rows)
        system = _merge_futures(system)
        if len(system.rows) > _WORTH_ANOTHER_PASS * before or len(system.rows) == before:
            system = _merge_pasts(system)
            if len(system.rows) > _WORTH_ANOTHER_PASS * before:
                return system


def _merge_futures(system: System) -> System:
    blocks: dict[object, int] = {None: 0}
    numbers = {0: 0}
    for state in range(1, len(system.rows)):
        future = frozenset((target, term) for target, weight in system.rows[state].items() for term in weight.items())
        earned = tuple(frozenset(reward.items()) for reward in system.rewards[state])
        numbers[state] = blocks.setdefault((future, earned), len(blocks))
    return system if len(blocks) == len(numbers) else system.renumbered(numbers)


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
