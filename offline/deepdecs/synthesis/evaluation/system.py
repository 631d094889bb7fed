"""Every query of the fast path as one kind of problem: the reward gathered until a path ends."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from deepdecs.model.exploration.chain import Chain
from deepdecs.model.exploration.polynomials import Polynomial, total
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


def gather(edges: Iterable[tuple[int, Polynomial]]) -> dict[int, Polynomial]:
    """A row in which the edges to one target are added up."""
    parts: dict[int, list[Polynomial]] = {}
    for target, weight in edges:
        parts.setdefault(target, []).append(weight)
    return {target: terms[0] if len(terms) == 1 else total(terms) for target, terms in parts.items()}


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
    """For the named reward structures or, with None, for the probability."""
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
    """Without the states from which nothing more can be gained, or GOAL never reached."""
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
