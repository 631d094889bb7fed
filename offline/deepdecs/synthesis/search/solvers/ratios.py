"""Finding, from the chain alone, that each query is linear in the controller or is a ratio of two linear sums.

Let x hold the share of each option. Two structures give such a form:
- *Fixed visits.* No choice changes which decisions come later, or when. Each decision then adds its own gain, times
  the visits to it: value = a·x.
- *Renewal.* A choice changes only whether another round follows, and each round draws its decision from the same
  distribution, as when the robot waits and looks afresh. The rounds are then a geometric series, and the value is a
  round's gain over its chance of being the last: value = a·x / b·x.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from deepdecs.synthesis.search.solvers.axis_options import Unsuitable
from deepdecs.synthesis.search.solvers.decision_process import Process
from deepdecs.synthesis.search.solvers.relaxation import able_to_stay, factorised
from deepdecs_ros.arrays import Array

_SAME = 1e-13
_MAX_DENSE_ENTRIES = 3e7
_MAX_HORIZON = 100_000


class RatioForm(NamedTuple):
    """value = base + gains·x / ends·x, or without `ends`, base + gains·x. Here x is 1 for each choice that is made."""

    base: Array  # (queries,)
    gains: Array  # (deciding choices, queries)
    ends: Array | None = None  # (deciding choices,)


def find_ratio(process: Process) -> RatioForm:
    """For queries that share their horizon. Raises Unsuitable if they have neither structure."""
    horizon = process.horizons[0]
    return _without_horizon(process) if horizon is None else _within(process, horizon)


def same(first: Array, second: Array) -> bool:
    """Equal but for rounding, entry by entry, so that a rare event counts as much as a common one."""
    return bool((np.abs(first - second) <= _SAME * np.maximum(np.abs(first), np.abs(second))).all())


def _without_horizon(process: Process) -> RatioForm:
    chosen, decisions = process.deciding[process.owners], np.flatnonzero(process.deciding)
    if process.deciding[0] or able_to_stay(process, ~chosen).any():
        raise Unsuitable
    if len(process.owners) * len(decisions) > _MAX_DENSE_ENTRIES:
        raise Unsuitable
    # For each choice, up to the next decision: where that comes, the chance that none does, and the gains.
    direct = np.column_stack([process.steps[:, decisions].toarray(), process.ends, process.gains])
    passing = process.steps[:, np.flatnonzero(~process.deciding)]
    from_passing = factorised(sparse.eye_array(passing.shape[1]) - passing[~chosen]).solve(direct[~chosen])
    from_choices = direct[chosen] + passing[chosen] @ from_passing
    onward, ends, gains = np.split(from_choices, [len(decisions), len(decisions) + 1], axis=1)
    first, base = from_passing[0, : len(decisions)], from_passing[0, len(decisions) + 1 :]
    owners = np.searchsorted(decisions, process.owners[chosen])
    first_choices = np.searchsorted(owners, np.arange(len(decisions)))
    if same(onward, onward[first_choices][owners]) and not able_to_stay(process, np.ones_like(chosen)).any():
        visits = np.linalg.solve(np.eye(len(decisions)) - onward[first_choices].T, first)
        return RatioForm(base, visits[owners, None] * gains)
    if first.any() and same(onward, np.outer(onward.sum(axis=1), first / first.sum())):
        return RatioForm(base, first[owners, None] * gains, first[owners] / first.sum() * ends[:, 0])
    raise Unsuitable


def _within(process: Process, horizon: int) -> RatioForm:
    chosen, first_choices = process.deciding[process.owners], process.starts[:-1]
    if process.deciding[0] or horizon > _MAX_HORIZON or horizon * process.deciding.sum() > _MAX_DENSE_ENTRIES:
        raise Unsuitable
    # Each decision gets a random mark. If all choices of a state expect the same mark after each number of steps, then
    # they lead to the same decisions at the same times.
    marks = np.where(process.deciding, np.random.default_rng(0).uniform(1, 2, process.size), 0)
    for _ in range(horizon):
        expected = process.steps @ marks
        if not same(expected, expected[first_choices][process.owners]):
            raise Unsuitable
        marks = np.where(process.deciding, 0, expected[first_choices])
        if not marks.any():
            break
    forwards, mass = process.steps[first_choices].T.tocsr(), np.eye(1, process.size)[0]
    visits = np.empty((horizon, process.deciding.sum()))
    for time in range(horizon):
        visits[time], mass = mass[process.deciding], forwards @ mass
    owners = np.searchsorted(np.flatnonzero(process.deciding), process.owners[chosen])
    # What each choice gains up to the next decision or the horizon, as the time that is left grows.
    until_next, gains = np.zeros_like(process.gains), np.zeros_like(process.gains[chosen])
    for time in reversed(range(horizon)):
        until_next = process.gains + process.steps @ np.where(process.deciding[:, None], 0, until_next[first_choices])
        gains += visits[time, owners, None] * until_next[chosen]
    return RatioForm(until_next[0], gains)
