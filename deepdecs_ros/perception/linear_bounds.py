"""A local ℓ2 certificate by linear bounds, passed backwards as in CROWN (Zhang et al., 2018).

The network is first rewritten as linear functions of the input and of earlier ReLU outputs, using
max(a, b) = a + relu(b - a) for pooling. Only the ReLUs are then relaxed.
"""

import math
from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.lipschitz import ROUNDING
from deepdecs_ros.perception.network import LayerNetwork

MAX_WIDTH = 4096
_VALUES_PER_BATCH = 200_000


@dataclass
class _Linear:
    """constant + Σ terms[source] @ value(source), where source 0 is the input and i + 1 the output of ReLU i."""

    terms: dict[int, Array]
    constant: Array

    def mapped(self, matrix: Array, shift: Array | float = 0.0) -> "_Linear":
        return _Linear({source: matrix @ term for source, term in self.terms.items()}, matrix @ self.constant + shift)


class LinearBounds:
    """Certifies that no input within a radius gets another class."""

    def __init__(self, network: LayerNetwork) -> None:
        if not self.takes(network):
            raise InputError(f"linear bounds take a chain of linear, ReLU and max-pool layers up to {MAX_WIDTH} wide")
        widest = max(map(math.prod, network.shapes))
        self._relus: list[_Linear] = []
        # With a last ReLU, a class wins exactly when its logit is above the others and above zero.
        self._clipped = kinds.is_relu(network.layers[-1])
        width = math.prod(network.input_shape)
        value = _Linear({0: np.eye(width)}, np.zeros(width))
        for layer, shape in zip(network.layers[: -1 if self._clipped else None], network.shapes, strict=False):
            value = self._after(layer, shape, value)
        self._logits = value
        self._batch = max(1, _VALUES_PER_BATCH // widest**2)

    @staticmethod
    def takes(network: LayerNetwork) -> bool:
        """Whether it is a narrow enough chain of layers that these bounds know."""
        known = (kinds.is_linear(one) or kinds.is_relu(one) or isinstance(one, kinds.MaxPool) for one in network.layers)
        return network.is_chain and all(known) and max(map(math.prod, network.shapes)) <= MAX_WIDTH

    def _after(self, layer: kinds.Layer, shape: tuple[int, ...], value: _Linear) -> _Linear:
        """The layer's output, given its input of `shape`. Each ReLU that this takes is added to `_relus`."""
        width = math.prod(shape)
        if kinds.is_relu(layer):
            self._relus.append(value)
            return _Linear({len(self._relus): np.eye(width)}, np.zeros(width))
        if isinstance(layer, kinds.MaxPool):
            members = layer.patches(np.arange(width, dtype=float).reshape(1, *shape), -1)
            members = members.reshape(-1, members.shape[-1]).astype(int)
            return self._maximum(value, np.where(members < 0, members.max(axis=1, keepdims=True), members))
        shift = layer(np.zeros((1, *shape))).reshape(-1)
        return value.mapped((layer(np.eye(width).reshape(width, *shape)).reshape(width, -1) - shift).T, shift)

    def _maximum(self, value: _Linear, members: Array) -> _Linear:
        """The maximum over each row of `members`, as a knock-out in which equal pairs are shared."""
        while members.shape[1] > 1:
            if members.shape[1] % 2:
                members = np.column_stack([members, members[:, -1]])
            pairs, winners = np.unique(members.reshape(-1, 2), axis=0, return_inverse=True)
            pick = np.eye(len(value.constant))
            self._relus.append(value.mapped(pick[pairs[:, 1]] - pick[pairs[:, 0]]))
            value = value.mapped(pick[pairs[:, 0]])
            value.terms[len(self._relus)] = np.eye(len(pairs))
            members = winners.reshape(len(members), -1)
        return value.mapped(np.eye(len(value.constant))[members[:, 0]])

    def certify(self, inputs: Array, winners: Array, radius: float) -> Array:
        """(n,) bool, for inputs (n, *input_shape) and the index of the largest logit of each."""
        flat = inputs.reshape(len(inputs), -1)
        parts = [slice(start, start + self._batch) for start in range(0, len(flat), self._batch)]
        return np.concatenate([self._certify(flat[part], winners[part], radius) for part in parts])

    def _certify(self, centres: Array, winners: Array, radius: float) -> Array:
        # For each ReLU, the lines between which it stays on this ball: the slope of the one below, and the slope and
        # offset of the chord above.
        relaxations: list[tuple[Array, Array, Array]] = []
        for relu in self._relus:
            both_signs = {source: np.concatenate([term, -term]) for source, term in relu.terms.items()}
            constants = np.concatenate([relu.constant, -relu.constant])
            bounds, units = self._lowest(both_signs, constants, relaxations, centres, radius), len(relu.constant)
            low, high = np.minimum(bounds[:, :units], 0), np.maximum(-bounds[:, units:], 0)  # each (n, units)
            chord = high / np.maximum(high - low, np.finfo(float).tiny)
            relaxations.append(((high > -low).astype(float)[:, None], chord[:, None], (-low * chord)[:, :, None]))
        identity = np.eye(len(self._logits.constant))
        rows = np.arange(len(centres))
        margins = identity[winners][:, None] - identity
        margins[rows, winners, winners] = 1.0  # the winner's own row holds its margin over zero
        terms = {source: margins @ term for source, term in self._logits.terms.items()}
        holds = self._lowest(terms, margins @ self._logits.constant, relaxations, centres, radius) > 0
        if not self._clipped:
            holds[rows, winners] = True
        return np.asarray(holds.all(axis=1))

    def _lowest(
        self,
        terms: dict[int, Array],
        constant: Array,
        relaxations: list[tuple[Array, Array, Array]],
        centres: Array,
        radius: float,
    ) -> Array:
        """(n, rows): a lower bound of each row of a linear function over the ball around each centre."""
        for source in range(len(relaxations), 0, -1):
            if source not in terms:
                continue
            below, chord, offset = relaxations[source - 1]
            weights, relu = terms.pop(source), self._relus[source - 1]
            negative = np.minimum(weights, 0)  # a negative weight takes the chord, and a positive one the line below
            slopes = weights * below + negative * (chord - below)
            constant = constant + (negative @ offset)[..., 0] + slopes @ relu.constant
            for earlier, term in relu.terms.items():
                terms[earlier] = terms.get(earlier, 0) + slopes @ term
        at_centre = (terms[0] @ centres[:, :, None])[..., 0]
        reach = radius * np.sqrt(np.square(terms[0]).sum(axis=-1))
        return np.asarray(at_centre + constant - reach - ROUNDING * (np.abs(at_centre) + np.abs(constant) + reach))
