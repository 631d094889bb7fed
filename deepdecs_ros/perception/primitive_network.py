"""Classifying a set of rows, each about one person and one motion primitive.

A network sees one row at a time, and gives the probability of each degree of harm. The mean harm is the row's risk r,
and a primitive's risk is R = 1 − Π(1 − r) over its rows. At a price of time p, it costs R + p × delay. Classes are
actions, from the fastest to the slowest, and the predicted one begins the cheapest primitive.

As p falls, the action only ever gets slower. So each boundary between two classes has one break-even price, and the
logit margin across it is log(break-even price / p). A threshold on confidence is therefore another price of time.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.layers import Dense
from deepdecs_ros.perception.lipschitz import margin_bounds
from deepdecs_ros.perception.network import LayerNetwork, Network

#: The margin of a look with no row at all. No other counts as surer.
SURE_MARGIN = 6.0


class PrimitiveNetwork(Network):
    """`harms` are those of the row network's outputs. `classes` and `costs` (price × delay) are each primitive's.

    Calling it gives the row network's logits for single rows.
    """

    ENGINE = "primitives"

    def __init__(
        self, row_network: Network, harms: Sequence[float], classes: Sequence[int], costs: Sequence[float]
    ) -> None:
        self.row_network, self.classes = row_network, np.array(classes)
        self.harms, self.costs = np.array(harms, dtype=float), np.array(costs, dtype=float)
        self.input_shape, self.outputs, self.rounding = row_network.input_shape, len(set(classes)), row_network.rounding
        if len(self.input_shape) != 1 or self.harms.shape != (row_network.outputs,):
            raise InputError(f"motion primitives need a network from one row to {len(harms)} outputs")
        amounts = np.concatenate([self.harms, self.costs])
        is_sound = (
            self.outputs > 1
            and set(classes) == set(range(self.outputs))
            and self.classes.shape == self.costs.shape
            and ((amounts >= 0) & (amounts < np.inf)).all()
            and (self.costs[:, None] < self.costs)[self.classes[:, None] < self.classes].all()
            and self.harms.max() <= 1
        )
        if not is_sound:
            raise InputError("each primitive needs a class, and a cost that rises with it; harms lie from 0 to 1")
        sides = [
            (np.flatnonzero(self.classes <= one), np.flatnonzero(self.classes > one)) for one in range(self.outputs - 1)
        ]
        # For each boundary: the primitives on either side of it, and the cost between each two.
        self._boundaries = [
            (fast[:, None], slow, (self.costs[slow] - self.costs[fast, None])[..., None]) for fast, slow in sides
        ]

    def __call__(self, inputs: Array) -> Array:
        return self.row_network(inputs)

    def row_risks(self, row_logits: Array) -> Array:
        """(rows,) from (rows, harms)."""
        by_harm = np.ascontiguousarray(row_logits.T)  # NumPy is slow along a short last axis
        odds = np.exp(by_harm - by_harm.max(axis=0))
        return np.asarray(self.harms @ odds / odds.sum(axis=0))

    def risks(self, row_risks: Array, sets: Array, primitives: Array, count: int) -> Array:
        """(count, primitives), from each row's risk, set and primitive."""
        size, unharmed = len(self.costs), np.log1p(-np.minimum(row_risks, 1 - 1e-12))
        return np.abs(np.expm1(np.bincount(sets * size + primitives, unharmed, count * size))).reshape(-1, size)

    def logits(self, risks: Array, boundaries: Array) -> Array:
        """(count, classes). Each set's margin is that across one boundary: b lies between the classes b and b + 1."""
        ratios = np.array([self._break_even(risks, boundary) for boundary in range(self.outputs - 1)]).T
        sets, predicted = np.arange(len(risks)), (ratios > 1).sum(axis=1)
        margins = np.abs(np.log(np.maximum(ratios[sets, boundaries], 1e-300)))
        logits = np.full((len(risks), self.outputs), -SURE_MARGIN)
        logits[sets, boundaries + (predicted <= boundaries)] = -np.minimum(margins, SURE_MARGIN)
        logits[sets, predicted] = 0
        return logits

    def _break_even(self, risks: Array, boundary: int) -> Array:
        """(count,): the price below which a class beyond the boundary wins, as a multiple of the network's own."""
        fast, slow, lost = self._boundaries[boundary]
        return np.asarray(((risks.T[fast] - risks.T[slow]) / lost).max(axis=1).min(axis=0))

    def log_risk_bound(self, gains: Array) -> float:
        """A Lipschitz bound of every log R, for a disturbance of which one unit moves input i by at most `gains[i]`.

        If no margin between a row's logits changes by more than d, then no probability changes by more than a factor
        of exp(d). Nor does r, which is linear in them, nor R, which is concave in a common factor on all r.
        """
        network, moved = self.row_network.layers_for("GloRo"), np.flatnonzero(gains)
        spread = np.eye(len(gains))[moved] * gains * np.sqrt(len(moved))  # the unit ball then holds the whole box
        layers = [Dense("gains", spread, np.zeros(len(gains))), *network.layers]
        sources = [(0,), *(tuple(number + 1 for number in numbers) for numbers in network.sources)]
        return float(margin_bounds(LayerNetwork([len(moved)], layers, sources)).max())

    def log_risk_margins(self, risks: Array) -> Array:
        """(count,): how far every log R may move, each its own way, before another class can win."""
        sets, best = np.arange(len(risks)), (risks + self.costs).argmin(axis=1)
        own, lead = risks[sets, best, None], self.costs - self.costs[best, None]
        # The factor x at which own × x = risks / x + lead, in the form of the root that does not cancel.
        root = np.sqrt(lead**2 + 4 * own * risks)
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.where(lead > 0, (lead + root) / (2 * own), 2 * risks / (root - lead))
        return np.asarray(np.log(np.where(self.classes == self.classes[best, None], np.inf, factors).min(axis=1)))

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        rows, files = self.row_network.pack()
        lists = {"harms": self.harms.tolist(), "classes": self.classes.tolist(), "prices": self.costs.tolist()}
        return {"engine": self.ENGINE, "rows": rows, **lists}, files


class Format3Network(PrimitiveNetwork):
    """A primitive's risk is the greatest of its rows', and a logit is minus the cost by which a class trails."""

    ENGINE = "plans"

    def risks(self, row_risks: Array, sets: Array, primitives: Array, count: int) -> Array:
        greatest = np.zeros((count, len(self.costs)))
        np.maximum.at(greatest, (sets, primitives), row_risks)
        return greatest

    def logits(self, risks: Array, boundaries: Array) -> Array:
        costs = np.vstack([risks + self.costs, self.costs])  # the last is a look with no row
        least = np.column_stack([costs[:, self.classes == one].min(axis=1) for one in range(self.outputs)])
        trailing = least - least.min(axis=1, keepdims=True)
        return np.asarray(-np.minimum(trailing[:-1], np.sort(trailing[-1])[1]))
