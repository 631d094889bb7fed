"""Verifiers that prove that no input within an ℓ2 distance ε gets another class."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.gradient_bounds import GradientBounds
from deepdecs_ros.perception.linear_bounds import LinearBounds
from deepdecs_ros.perception.lipschitz import ROUNDING, margin_bounds, value_bounds
from deepdecs_ros.perception.network import LayerNetwork, Network
from deepdecs_ros.perception.verifiers.base import Background, Learnt, Verifier

_QUICK_WIDTH = 512


class GloRo(Verifier):
    """The ℓ2 radius within which a global Lipschitz bound rules out another class. Thresholds are values of ε."""

    def __init__(
        self,
        network: Network,
        thresholds: Sequence[float],
        *,
        unproven_bound: float | None = None,
        learnt: Learnt | None = None,
    ) -> None:
        super().__init__(network, thresholds)
        self._rounding = network.rounding if unproven_bound is None else ROUNDING
        if unproven_bound is None:
            self.bounds = learnt["bounds"] if learnt else margin_bounds(network.layers_for("GloRo"))
        elif unproven_bound > 0:
            self.bounds = np.full((network.outputs, network.outputs), float(unproven_bound))
            self.caveat = f"unproven Lipschitz bound {unproven_bound:g}"
        else:
            raise InputError("unproven_bound must be above 0")

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        proven = options.get("unproven_bound") is None
        return {"bounds": margin_bounds(background.network.layers_for("GloRo"))} if proven else {}

    def score(self, inputs: Array, logits: Array) -> Array:
        rows, winners = np.arange(len(logits)), logits.argmax(axis=1)
        slack = self._rounding * (1 + np.abs(logits).max(axis=1, keepdims=True))
        radii = (logits[rows, winners, None] - logits - slack) / np.maximum(self.bounds[winners], 1e-100)
        radii[rows, winners] = np.inf
        return np.asarray(radii.min(axis=1))


class LocalRobustness(Verifier):
    """The largest of the thresholds, values of ε, at which bounds around this very input rule out another class."""

    needs_input = True
    tunable = False

    def __init__(
        self, network: Network, thresholds: Sequence[float], *, quick: bool = False, learnt: Learnt | None = None
    ) -> None:
        """Linear bounds are the tighter, but their cost grows with the cube of the widest layer. So on a wide network
        gradient bounds go first, and on a very wide one, or if `quick`, they are all that is tried.
        """
        super().__init__(network, thresholds)
        if any(threshold <= 0 for threshold in thresholds):
            raise InputError("ε must be above 0")
        layers = self._layers_of(network)
        self._methods: list[LinearBounds | GradientBounds] = []
        if LinearBounds.takes(layers) and not quick:
            self._methods.append(LinearBounds(layers))
        if learnt or not self._methods:
            stretches = learnt["stretches"] if learnt else value_bounds(layers, len(layers.layers))
            self._methods.insert(0, GradientBounds(layers, stretches))

    @classmethod
    def learn(cls, background: Background, options: Mapping[str, Any]) -> Learnt:
        """What gradient bounds need, unless linear bounds are quick enough by themselves."""
        layers = cls._layers_of(background.network)
        is_narrow = LinearBounds.takes(layers) and max(map(math.prod, layers.shapes)) <= _QUICK_WIDTH
        return {} if is_narrow and not options.get("quick") else {"stretches": value_bounds(layers, len(layers.layers))}

    @staticmethod
    def _layers_of(network: Network) -> LayerNetwork:
        layers = network.layers_for("the local certificate")
        if layers is not network:
            raise InputError("the local certificate runs the layers in NumPy, so it cannot go with `engine: native`")
        GradientBounds.check(layers)
        return layers

    def score(self, inputs: Array, logits: Array) -> Array:
        radii, winners, left = np.zeros(len(logits)), logits.argmax(axis=1), np.arange(len(logits))
        for radius in self.thresholds:
            holds = np.zeros(len(left), dtype=bool)
            for method in self._methods:
                if not holds.all():
                    holds[~holds] = method.certify(inputs[left[~holds]], winners[left[~holds]], radius)
            left = left[holds]
            radii[left] = radius
        return radii
