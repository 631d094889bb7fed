"""Observations that are a set of rows, each of which may speak against one of several plans.

A network with two outputs sees one row at a time, and gives the risk that it holds. A plan's *cost* is its own price
plus the risks of its rows. Each plan stands for a class, whose logit is minus the logarithm of its least cost.

Let the network's margin change by at most d in every row. Then so does the logarithm of each risk, of each sum, and of
each least cost. So a GloRo certificate from twice the network's own bound holds with every row moved by ε at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.network import Network


class PlanNetwork(Network):
    """`classes` and `prices` are each plan's. Calling it gives the two outputs of single rows: safe, then harmful."""

    def __init__(self, row_network: Network, classes: Sequence[int], prices: Sequence[float]) -> None:
        self.row_network, self.classes, self.prices = row_network, np.array(classes), np.array(prices, dtype=float)
        self.input_shape, self.outputs, self.rounding = row_network.input_shape, len(set(classes)), row_network.rounding
        fits = row_network.outputs == 2 and len(self.input_shape) == 1 and set(classes) == set(range(self.outputs))
        if not (
            fits and self.classes.shape == self.prices.shape and ((self.prices > 0) & (self.prices < np.inf)).all()
        ):
            raise InputError("plans need a network from one row to two outputs, and a class and a price each")

    def __call__(self, inputs: Array) -> Array:
        return self.row_network(inputs)

    def logits(self, risks: Array, sets: Array, plans: Array, count: int) -> Array:
        """(count, classes), from each row's risk, set and plan."""
        width = len(self.prices)
        costs = self.prices + np.bincount(sets * width + plans, risks, count * width).reshape(count, width)
        return np.asarray(-np.log([costs[:, self.classes == one].min(axis=1) for one in range(self.outputs)]).T)

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        rows, files = self.row_network.pack()
        return {
            "engine": "plans",
            "rows": rows,
            "classes": self.classes.tolist(),
            "prices": self.prices.tolist(),
        }, files
