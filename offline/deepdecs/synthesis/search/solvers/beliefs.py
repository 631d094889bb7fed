"""Hiding from a decision process what its controller cannot see.

After the monitor's turn the chain is in one of many states (k, k̂, v). Those that differ only in k read the same
parameter, yet a process would let each choose for itself, as if the robot knew its true class. So wherever a step
leads to several states that are about to read the same axes, it leads instead to one new state, their mixture: the
controller's belief, given what it sees. No controller's values change, nor does the number of steps.

Where the class is drawn afresh, every path to an observation gives the same belief. The process is then an MDP over
observations, and is exact.
"""

from typing import NamedTuple

import numpy as np

from deepdecs.synthesis.evaluation.system import leading_to
from deepdecs.synthesis.search.solvers.axis_options import Unsuitable, check_time
from deepdecs_ros.arrays import Array

Axes = tuple[int, ...]
_SAME_SHARE = 1e-14
_MAX_COMPARISONS = 16
_MAX_ENTRIES = 20_000_000
#: How many steps before a decision a hidden draw is still hidden.
_MAX_STEPS_AHEAD = 6


class Node(NamedTuple):
    """A state with a choice for each combination of the options of its axes."""

    axes: Axes
    targets: Array  # (successors,); -1 ends the path
    chances: Array  # (choices, successors)
    gains: Array  # (choices, columns)


def hide_unobserved(states: list[list[tuple[float, Node]]], deadline: float) -> list[Node]:
    """The nodes that the start reaches, numbered from 0. Each of `states` is a draw among nodes that lead to states."""
    return _Beliefs(_flattened(states)).reached(deadline)


def _flattened(states: list[list[tuple[float, Node]]]) -> list[Node]:
    """With each edge to a state shared out among that state's nodes. Node 0 stays the start."""
    if len(states[0]) > 1:
        raise Unsuitable
    if all(len(parts) == 1 for parts in states):
        return [parts[0][1] for parts in states]
    firsts = np.cumsum([0, *map(len, states)])
    # The last entry of each list is for the target -1.
    numbers = [np.arange(first, first + len(parts)) for first, parts in zip(firsts, states, strict=False)] + [[-1]]
    shares = [np.array([share for share, _ in parts]) for parts in states] + [[1.0]]
    nodes, entries = [], 0
    for node in (node for parts in states for _, node in parts):
        spread = np.repeat(node.chances, [len(numbers[target]) for target in node.targets], axis=1)
        entries += spread.size
        if entries > _MAX_ENTRIES:
            raise Unsuitable
        targets = np.concatenate([numbers[target] for target in node.targets])
        nodes.append(
            node._replace(targets=targets, chances=spread * np.concatenate([shares[one] for one in node.targets]))
        )
    return nodes


class _Beliefs:
    def __init__(self, nodes: list[Node]) -> None:
        self._nodes, self._entries = nodes, 0
        self._outlooks = _outlooks(nodes)
        self._known: dict[bytes, list[tuple[Array, int]]] = {}

    def reached(self, deadline: float) -> list[Node]:
        order, numbers, found = [0], {-1: -1, 0: 0}, []
        for number in order:
            check_time(deadline)
            node = self._nodes[number]
            if not node.axes:
                node = self._with_beliefs(node)
            for target in node.targets.tolist():
                if target not in numbers:
                    numbers[target] = len(order)
                    order.append(target)
            found.append(node._replace(targets=np.array([numbers[target] for target in node.targets.tolist()])))
        return found

    def _with_beliefs(self, node: Node) -> Node:
        """A node with one choice, with its successors of the same outlook merged."""
        alike: dict[object, list[int]] = {}
        for place, target in enumerate(node.targets.tolist()):
            alike.setdefault(self._outlooks.get(target, target), []).append(place)
        if len(alike) == len(node.targets):
            return node
        targets = [self._belief(node.targets[places], node.chances[0, places]) for places in alike.values()]
        chances = [node.chances[0, places].sum() for places in alike.values()]
        return node._replace(targets=np.array(targets), chances=np.array([chances]))

    def _belief(self, members: Array, chances: Array) -> int:
        """The number of the node that is this mixture."""
        if len(members) == 1:
            return int(members[0])
        order = np.argsort(members)
        members, shares = members[order], chances[order] / chances.sum()
        known = self._known.setdefault(members.tobytes(), [])
        for other, number in known[:_MAX_COMPARISONS]:
            if (np.abs(shares - other) <= _SAME_SHARE * shares).all():
                return number
        known.append((shares, len(self._nodes)))
        self._outlooks[len(self._nodes)] = self._outlooks[int(members[0])]
        self._nodes.append(_mixture([self._nodes[member] for member in members], shares))
        self._entries += self._nodes[-1].chances.size
        if self._entries > _MAX_ENTRIES:
            raise Unsuitable
        return len(self._nodes) - 1


def _mixture(nodes: list[Node], shares: Array) -> Node:
    targets, places = np.unique(np.concatenate([node.targets for node in nodes]), return_inverse=True)
    weighted = np.hstack([share * node.chances for node, share in zip(nodes, shares, strict=True)])
    chances = np.array([np.bincount(places, row, minlength=len(targets)) for row in weighted])
    return Node(nodes[0].axes, targets, chances, np.einsum("n,ncq->cq", shares, [node.gains for node in nodes]))


def _outlooks(nodes: list[Node]) -> dict[int, tuple[int, frozenset[int]]]:
    """For the nodes from which a decision is near: in how many steps it comes at the latest, and the axes it reads.

    Any nodes with one choice may be mixed without changing a value. The outlook only says where that helps. A mixture's
    own successors are nearer to the decision or else have no outlook, so there are finitely many.
    """
    outlooks = {number: (0, frozenset(node.axes)) for number, node in enumerate(nodes) if node.axes}
    waiting = {number: node.targets.tolist() for number, node in enumerate(nodes) if not node.axes}
    # Nodes that lead to no decision at all, such as the rest of a leg, do not hold up their predecessors.
    leads_on = leading_to(outlooks, waiting)
    waiting = {number: [one for one in waiting[number] if one in leads_on] for number in waiting if number in leads_on}
    for steps in range(1, _MAX_STEPS_AHEAD + 1):
        ready = [number for number, targets in waiting.items() if all(target in outlooks for target in targets)]
        for number in ready:
            outlooks[number] = (steps, frozenset().union(*(outlooks[target][1] for target in waiting.pop(number))))
    return outlooks
