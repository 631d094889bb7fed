"""One system for all the queries, so that a solver must serve them all with the same choices."""

from collections.abc import Sequence
from dataclasses import dataclass

from deepdecs.limits import MAX_STATES
from deepdecs.model.exploration.chain import Chain
from deepdecs.model.exploration.polynomials import Polynomial, total
from deepdecs.model.queries.pctl import Query
from deepdecs.synthesis.evaluation.lumping import lump
from deepdecs.synthesis.evaluation.system import GOAL, LOST, System, gather, leading_to, path_ends
from deepdecs.synthesis.search.solvers.axis_options import Unsuitable, check_time

_ONE: Polynomial = {(): 1.0}


@dataclass(frozen=True)
class Joint:
    """A query's value is the sum of its rewards up to its horizon. Every negative target ends a path.

    `system.rewards` has two columns for each query. The first half are its rewards. The second half is positive in the
    states where the query must end: if a path stays among those for ever, the query's value is infinite.
    """

    system: System
    queries: Sequence[Query]

    @property
    def horizons(self) -> list[int | None]:
        """Each counts the step from the system's extra start."""
        return [None if one.form is None or one.form.horizon is None else one.form.horizon + 1 for one in self.queries]


def from_system(system: System, queries: Sequence[Query]) -> Joint:
    """For queries that the evaluator already serves with one system."""
    must_end = tuple(_ONE if _must_end(query) else {} for query in queries)
    rows, rewards = list(system.rows), [(*earned, *must_end) for earned in system.rewards]
    if any(must_end) and any(LOST in row for row in rows):
        # A path that can no longer reach the goal goes on for ever, in a state of its own.
        lost = len(rows)
        rows = [{lost if target == LOST else target: weight for target, weight in row.items()} for row in rows]
        rows.append({lost: _ONE})
        rewards.append((*({} for _ in queries), *must_end))
    return Joint(System(rows, rewards, None, False), queries)


def from_chain(chain: Chain, queries: Sequence[Query], deadline: float) -> Joint:
    """The product of the chain with the set of queries that a path has not yet settled."""
    ends = [_ends(chain, query) for query in queries]
    order: list[tuple[int, tuple[int, ...]]] = [(-1, tuple(range(len(queries))))]  # -1 is the extra start
    numbers: dict[tuple[int, tuple[int, ...]], int] = {}
    # X looks past the initial state, so that state cannot settle it.
    looks_ahead = {number for number, query in enumerate(queries) if query.form and query.form.next_only}
    rows, rewards = [], []
    for state, unsettled in order:
        edges = chain.rows[state] if state >= 0 else {0: _ONE}
        spared = looks_ahead if state < 0 else ()
        row = []
        for target, weight in edges.items():
            left = tuple(query for query in unsettled if query in spared or ends[query][target] is None)
            if left and (target, left) not in numbers:
                numbers[target, left] = len(order)
                order.append((target, left))
            row.append((numbers[target, left] if left else GOAL, weight))
        check_time(deadline)
        if len(order) > MAX_STATES:
            raise Unsuitable
        earned: list[Polynomial] = [{} for _ in range(2 * len(queries))]
        for number in unsettled:
            name = queries[number].reward
            if name is None and number not in spared:
                earned[number] = total(weight for target, weight in edges.items() if ends[number][target] == GOAL)
            elif name is not None and state >= 0:
                earned[number] = chain.rewards[name][state]
            if _must_end(queries[number]):
                earned[len(queries) + number] = _ONE
        rows.append(gather(row))
        rewards.append(tuple(earned))
    return Joint(lump(System(rows, rewards, None, False)), queries)


def _must_end(query: Query) -> bool:
    return query.reward is not None and query.form is not None and query.form.horizon is None


def _ends(chain: Chain, query: Query) -> list[int | None]:
    """For each state GOAL, LOST or None, as for the evaluator. A probability is also lost where it has no hope."""
    assert query.form
    ends = path_ends(chain, query.form)
    if query.reward is not None:
        return ends
    going_on = {state: row for state, row in enumerate(chain.rows) if ends[state] is None}
    hopeful = leading_to((state for state, end in enumerate(ends) if end == GOAL), going_on)
    return [end if state in hopeful else LOST for state, end in enumerate(ends)]
