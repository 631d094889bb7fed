"""Every query of the fast path as one kind of linear system, the reward gathered until a path ends, and its lumping.

Lumping changes no value, for any controller. Bisimilar states merge, which removes variables that no longer matter.
States with proportional incoming edges merge too, because they always hold probability in a fixed ratio. That is the
paper's Lemma 1: all (k̂, v) that follow one k become one state that mixes their decisions.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from deepdecs.model.exploration.chain import Chain, Polynomial, gather, scaled, total
from deepdecs.model.language.expressions import compile_expression
from deepdecs.model.queries.pctl import Form
from deepdecs_ros.errors import InputError

#: The two ways for a path to end, as targets in a row.
GOAL, LOST = -1, -2


@dataclass
class System:
    """State 0 is an extra start, with no edge into it; the horizon counts its step too. Each row sums to 1.

    A probability is the reward of 1 for entering GOAL. Other unbounded rewards are infinite unless GOAL is sure.
    """

    rows: list[dict[int, Polynomial]]
    rewards: list[tuple[Polynomial, ...]]  # for each state, one per query
    horizon: int | None
    probability: bool

    @property
    def edges(self) -> int:
        return sum(map(len, self.rows))

    def renumbered(self, numbers: dict[int, int]) -> "System":
        """Keep the first state of each new number. Edges to a state that has none go to LOST."""
        kept: dict[int, int] = {}
        for state, number in numbers.items():
            kept.setdefault(number, state)
        order = [kept[number] for number in range(len(kept))]
        targets = numbers | {GOAL: GOAL}
        rows = [
            gather((targets.get(target, LOST), weight) for target, weight in self.rows[state].items())
            for state in order
        ]
        return System(rows, [self.rewards[state] for state in order], self.horizon, self.probability)


def path_ends(chain: Chain, form: Form) -> list[int | None]:
    """For each state of the chain: GOAL or LOST if a path ends on entering it, and else None."""
    stays, reached = (compile_expression(condition, chain.positions) for condition in (form.stay, form.goal))
    try:
        return [
            GOAL if reached(state) else None if stays(state) and not form.next_only else LOST for state in chain.states
        ]
    except (ArithmeticError, ValueError):
        raise InputError("a condition in a query divides by zero") from None


def build_system(chain: Chain, form: Form, rewards: Sequence[str] | None) -> System:
    """The linear system for the named reward structures or, with None, for the probability."""
    ends = path_ends(chain, form)
    order, numbers = [-1], {}  # -1 is the extra start

    def number(state: int) -> int:
        if ends[state] is None and state not in numbers:
            numbers[state] = len(order)
            order.append(state)
        return ends[state] or numbers[state]

    first: dict[int, Polynomial] = chain.rows[0] if form.next_only else {0: {(): 1.0}}
    rows = [gather((number(t), w) for t, w in (first if state < 0 else chain.rows[state]).items()) for state in order]
    earned: list[tuple[Polynomial, ...]]
    if rewards is None:
        earned = [(row.get(GOAL, {}),) for row in rows]
    else:
        earned = [tuple(chain.rewards[name][state] if state >= 0 else {} for name in rewards) for state in order]
    return _pruned(System(rows, earned, None if form.horizon is None else form.horizon + 1, rewards is None))


def _pruned(system: System) -> System:
    """Removes the states from which nothing more can be gained, or GOAL never reached."""
    if system.horizon is None:
        gaining = [state for state, row in enumerate(system.rows) if GOAL in row]
    else:
        gaining = [state for state, earned in enumerate(system.rewards) if any(earned)]
    useful = leading_to([0, *gaining], dict(enumerate(system.rows)))
    if len(useful) == len(system.rows):
        return system
    return system.renumbered({state: number for number, state in enumerate(sorted(useful))})


def leading_to(goals: Iterable[int], successors: Mapping[int, Iterable[int]]) -> set[int]:
    """The goals, and the states with a path to one of them."""
    sources: dict[int, list[int]] = {}
    for state, targets in successors.items():
        for target in targets:
            sources.setdefault(target, []).append(state)
    found = set(goals)
    pending = list(found)
    while pending:
        fresh = [source for source in sources.get(pending.pop(), ()) if source not in found]
        found.update(fresh)
        pending += fresh
    return found


_SAME_RATIO = 1e-14
_WORTH_ANOTHER_PASS = 0.98
_MAX_COMPARISONS = 32
_MAX_ROUNDS, _MAX_EDGE_VISITS = 30, 150_000


def lump(system: System) -> System:
    while True:
        before = len(system.rows)
        system = _lump_bisimilar(system)
        if len(system.rows) > _WORTH_ANOTHER_PASS * before or len(system.rows) == before:
            system = _merge_pasts(system)
            if len(system.rows) > _WORTH_ANOTHER_PASS * before:
                return system


def _lump_bisimilar(system: System) -> System:
    """Bisimulation lumping, by partition refinement.

    A long path takes a round for each state, so if that lasts, only states with identical edges are merged.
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
