"""Observations that are a set of rows, each of which may speak against one of several plans.

A network sees one row at a time, and gives the chance of each degree of harm. The mean harm is the row's *risk*. A
plan's *cost* is its own price plus the greatest risk among its rows. Each plan stands for a class, which costs what its
cheapest plan does. A logit is minus the cost by which a class trails the best. No look counts as surer than one with
no row at all, so margins are cut off there, which lets one temperature calibrate them.

If no row's risk changes by more than d, no cost does, and no margin between two classes changes by more than 2d. So a
GloRo certificate from `margin_bound` holds with every row moved by ε at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.lipschitz import margin_bounds
from deepdecs_ros.perception.network import Network


class PlanNetwork(Network):
    """`harms` are those of the row network's outputs, and `classes` and `prices` each plan's.

    Calling it gives the row network's logits for single rows.
    """

    def __init__(
        self, row_network: Network, harms: Sequence[float], classes: Sequence[int], prices: Sequence[float]
    ) -> None:
        self.row_network, self.classes = row_network, np.array(classes)
        self.harms, self.prices = np.array(harms, dtype=float), np.array(prices, dtype=float)
        self.input_shape, self.outputs, self.rounding = row_network.input_shape, len(set(classes)), row_network.rounding
        if len(self.input_shape) != 1 or self.harms.shape != (row_network.outputs,):
            raise InputError(f"plans need a network from one row to {len(harms)} outputs")
        amounts = np.concatenate([self.harms, self.prices])
        is_sound = (
            self.outputs > 1
            and set(classes) == set(range(self.outputs))
            and ((amounts >= 0) & (amounts < np.inf)).all()
        )
        if not is_sound or self.classes.shape != self.prices.shape:
            raise InputError("each plan needs a class and a price, and no price or harm may be negative")
        cheapest, runner_up, *_ = sorted(self.prices[self.classes == one].min() for one in range(self.outputs))
        self._sure_margin = runner_up - cheapest

    def __call__(self, inputs: Array) -> Array:
        return self.row_network(inputs)

    def risks(self, row_logits: Array) -> Array:
        """(rows,) from (rows, harms)."""
        by_harm = np.ascontiguousarray(row_logits.T)  # NumPy is slow along a short last axis
        odds = np.exp(by_harm - by_harm.max(axis=0))
        return np.asarray(self.harms @ odds / odds.sum(axis=0))

    def logits(self, risks: Array, sets: Array, plans: Array, count: int) -> Array:
        """(count, classes), from each row's risk, set and plan."""
        greatest = np.zeros(len(self.prices) * count)
        np.maximum.at(greatest, plans * count + sets, risks)
        costs = self.prices[:, None] + greatest.reshape(-1, count)
        least = np.array([costs[self.classes == one].min(axis=0) for one in range(self.outputs)])
        return np.asarray(-np.minimum(least - least.min(axis=0), self._sure_margin).T)

    def margin_bound(self) -> float:
        """How fast the margin between two classes can change, as every row moves.

        With chances p and logits z, a risk changes by the sum over pairs i < j of pᵢ pⱼ (harmᵢ − harmⱼ)(dzᵢ − dzⱼ),
        and those pᵢ pⱼ add up to at most (1 − 1/n) / 2.
        """
        slopes = np.abs(self.harms[:, None] - self.harms) * margin_bounds(self.row_network.layers_for("GloRo"))
        return float((1 - 1 / len(self.harms)) * slopes.max())

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        rows, files = self.row_network.pack()
        lists = {name: getattr(self, name).tolist() for name in ("harms", "classes", "prices")}
        return {"engine": "plans", "rows": rows, **lists}, files
