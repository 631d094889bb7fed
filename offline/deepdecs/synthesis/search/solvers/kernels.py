"""The loops of the relaxation that NumPy cannot do at once. `steps` is (starts, columns, values) of a sparse matrix."""

import numba
import numpy as np

from deepdecs_ros.arrays import Array

Sparse = tuple[Array, Array, Array]
#: In a policy, in place of a choice.
STAY, DOOMED = -1, -2


@numba.njit(cache=True, nogil=True)
def able_to_stay(entering: Sparse, owners: Array, candidates: Array) -> Array:
    """(states,): from where a path can go on for ever by `candidates` (choices,), none of which may end it.

    `entering` has a row for each state, with the choices that lead into it.
    """
    starts, choices, _ = entering
    usable, counts = candidates.copy(), np.zeros(len(starts) - 1, np.int64)
    for choice in np.flatnonzero(usable):
        counts[owners[choice]] += 1
    pending = list(np.flatnonzero(counts == 0))
    while pending:
        state = pending.pop()
        for choice in choices[starts[state] : starts[state + 1]]:
            if usable[choice]:
                usable[choice] = False
                counts[owners[choice]] -= 1
                if not counts[owners[choice]]:
                    pending.append(owners[choice])
    return counts > 0


@numba.njit(cache=True, nogil=True)
def sure_to_end(entering: Sparse, owners: Array, allowed: Array, ending: Array, may_stay: Array) -> Array:
    """A policy (states,) that surely ends each path, or takes it to a state that may STAY. It is DOOMED where none can.

    The usual fixed point: work back from the ends, give up the choices that risk a state left over, and start again.
    """
    starts, choices, _ = entering
    safe = allowed.copy()
    while True:
        policy = np.where(may_stay, STAY, DOOMED)
        for choice in np.flatnonzero(safe & ending):
            if policy[owners[choice]] == DOOMED:
                policy[owners[choice]] = choice
        reached, done = list(np.flatnonzero(policy != DOOMED)), 0
        while done < len(reached):
            for choice in choices[starts[reached[done]] : starts[reached[done] + 1]]:
                if safe[choice] and policy[owners[choice]] == DOOMED:
                    policy[owners[choice]] = choice
                    reached.append(owners[choice])
            done += 1
        settled = True
        for state in np.flatnonzero(policy == DOOMED):
            for choice in choices[starts[state] : starts[state + 1]]:
                settled &= not safe[choice]
                safe[choice] = False
        if settled:
            return policy


@numba.njit(cache=True, nogil=True)
def cheapest_choices(starts: Array, costs: Array) -> Array:
    """(states,): each state's first choice of least cost."""
    best = starts[:-1].copy()
    for state in range(len(best)):
        for choice in range(starts[state] + 1, starts[state + 1]):
            if costs[choice] < costs[best[state]]:
                best[state] = choice
    return best


@numba.njit(cache=True, nogil=True, inline="always")
def _cost_to_go(steps: Sparse, choice: int, cost: float, following: Array) -> float:
    # Unsigned, so that no index is tested for counting from the end.
    for entry in range(np.uint64(steps[0][choice]), np.uint64(steps[0][choice + 1])):
        cost += steps[2][entry] * following[np.uint64(steps[1][entry])]
    return cost


@numba.njit(cache=True, nogil=True)
def induct(starts: Array, steps: Sparse, costs: Array, values: Array) -> None:
    """Backward induction: fill values (times + 1, states) from its last row. A barred choice costs infinity."""
    for time in range(len(values) - 2, -1, -1):
        following = values[time + 1]
        for state in range(len(starts) - 1):
            least = np.inf
            for choice in range(starts[state], starts[state + 1]):
                if costs[choice] < np.inf:
                    least = min(least, _cost_to_go(steps, choice, costs[choice], following))
            values[time, state] = least


@numba.njit(cache=True, nogil=True)
def follow(starts: Array, steps: Sparse, costs: Array, values: Array, mass: Array, flow: Array, regret: Array) -> Array:
    """Move `mass` (states,) on by the best choices of `induct`, and return where it ends up.

    It adds to each choice's `flow` the mass that takes it, and to its `regret` what taking it would have cost more.
    """
    for time in range(len(values) - 1):
        moved, following = np.zeros_like(mass), values[time + 1]
        for state in range(len(mass)):
            if not mass[state]:
                continue
            best = starts[state]
            if starts[state + 1] - best > 1:
                least = np.inf
                for choice in range(starts[state], starts[state + 1]):
                    if costs[choice] < np.inf:
                        cost = _cost_to_go(steps, choice, costs[choice], following)
                        regret[choice] += mass[state] * max(cost - values[time, state], 0.0)
                        if cost < least:
                            best, least = choice, cost
            flow[best] += mass[state]
            for entry in range(steps[0][best], steps[0][best + 1]):
                moved[steps[1][entry]] += mass[state] * steps[2][entry]
        mass = moved
    return mass


@numba.njit(cache=True, nogil=True)
def identity_minus(steps: Sparse, policy: Array) -> Sparse:
    """I − P, where row s of P is that of the choice `policy[s]`, or empty where that is negative."""
    starts = np.zeros(len(policy) + 1, np.int32)
    columns, entries = np.empty(len(steps[1]) + len(policy), np.int32), np.empty(len(steps[1]) + len(policy))
    for state, choice in enumerate(policy):
        diagonal = filled = starts[state]
        columns[diagonal], entries[diagonal] = state, 1.0
        for entry in range(steps[0][choice], steps[0][choice + 1]) if choice >= 0 else range(0):
            if steps[1][entry] == state:
                entries[diagonal] -= steps[2][entry]
            else:
                filled += 1
                columns[filled], entries[filled] = steps[1][entry], -steps[2][entry]
        starts[state + 1] = filled + 1
    return starts, columns[: starts[-1]], entries[: starts[-1]]


@numba.njit(cache=True, nogil=True)
def advantages(starts: Array, steps: Sparse, chances: Array, gains: Array, horizon: int) -> Array:
    """(choices,): summed over time, the mass in each choice's state times what the choice gains beyond the policy."""
    states = len(starts) - 1
    values, made = np.zeros((horizon + 1, states)), np.flatnonzero(chances)
    owners = np.searchsorted(starts, made, side="right") - 1
    for time in range(horizon - 1, -1, -1):
        following = values[time + 1]
        for index, taken in enumerate(made):
            values[time, owners[index]] += chances[taken] * _cost_to_go(steps, taken, gains[taken], following)
    found, mass = np.zeros(len(chances)), np.zeros(states)
    mass[0] = 1
    for time in range(horizon):
        moved, following = np.zeros(states), values[time + 1]
        for state in np.flatnonzero(mass):
            for choice in range(starts[state], starts[state + 1]):
                if chances[choice] < 1:
                    found[choice] += mass[state] * (
                        _cost_to_go(steps, choice, gains[choice], following) - values[time, state]
                    )
                for entry in range(steps[0][choice], steps[0][choice + 1]) if chances[choice] else range(0):
                    moved[steps[1][entry]] += mass[state] * chances[choice] * steps[2][entry]
        mass = moved
    return found
