"""Two local ℓ2 robustness certificates: tight linear bounds for narrow chains, and gradient bounds for the rest."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.layers import pull_back, scatter
from deepdecs_ros.perception.lipschitz import ROUNDING, overlap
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
    """Linear bounds, propagated backwards as in CROWN (Zhang et al., 2018).

    The network is first rewritten as linear functions of the input and of earlier ReLU outputs, using
    max(a, b) = a + relu(b - a) for pooling. Only the ReLUs are then relaxed.
    """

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
        """Whether the network is a narrow enough chain of supported layers."""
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
        """The maximum over each row of `members`, as a tree of pairwise maxima with shared subtrees."""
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

    def certify(self, inputs: Array, winners: Array, others: Array, radius: float) -> Array:
        """(n,) bool: whether each input's winning output (n,) stays above the `others` (n, outputs) within `radius`."""
        flat = inputs.reshape(len(inputs), -1)
        parts = [slice(start, start + self._batch) for start in range(0, len(flat), self._batch)]
        return np.concatenate([self._certify(flat[part], winners[part], others[part], radius) for part in parts])

    def _certify(self, centres: Array, winners: Array, others: Array, radius: float) -> Array:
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
        return np.asarray((holds | ~others).all(axis=1) & (holds[rows, winners] | (not self._clipped)))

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


_KINKED = ("relu", "leaky_relu", "capped_relu")
_BISECTIONS = 16


class _Kinks(NamedTuple):
    """One layer's piecewise linear units at one input. Their changes are for a perturbation of radius 1."""

    sensitivity: Array  # (others, units): how much of the margin each unit's remainder can take away
    distance: Array  # (units,) to the kink
    own_move: Array  # (units,) the furthest that each can move
    joint_move: float  # the ℓ2 norm of all moves together


class GradientBounds:
    """Bounds that cost one backward pass for each class. `stretches` are the network's `lipschitz.value_bounds`.

    Around an input, a piecewise linear network is its tangent plus a remainder for each unit that crosses its kink:

        margin(x + δ) = margin(x) + gradient · δ + Σ weight(unit) × remainder(unit),

    where a unit's weight is the margin's gradient with respect to its output at x. A unit whose input moves by t has a
    remainder of at most t less its distance to the kink. The moves of a layer lie in an ℓ2 ball, by the Lipschitz bound
    up to there. Lagrangian duality bounds the worst way to share that ball out, as in SDP-CROWN (Chiu et al., 2025).
    """

    def __init__(self, network: LayerNetwork, stretches: Array) -> None:
        self._network, self._stretches = network, stretches
        self._moves = self._single_moves()

    @staticmethod
    def check(network: LayerNetwork) -> None:
        """Raises InputError for a layer that is neither linear nor piecewise so."""
        for layer in network.layers:
            smooth = isinstance(layer, kinds.Activation) and layer.function not in _KINKED
            if smooth or (isinstance(layer, kinds.ToLogits) and not kinds.is_linear(layer)):
                kind = getattr(layer, "function", "logarithm")
                raise InputError(f"the local certificate has no bound for layer '{layer.name}' ({kind})")

    def _single_moves(self) -> list[Array]:
        """For each value (1, *shape), how far each of its entries can move when the input moves by 1."""
        network = self._network
        moves = [np.ones((1, *network.input_shape))]
        for index, (layer, numbers) in enumerate(zip(network.layers, network.sources, strict=True)):
            entering = [moves[number] for number in numbers]
            if isinstance(layer, kinds.Dense | kinds.Convolution):
                weights = layer.weights if isinstance(layer, kinds.Dense) else layer.kernel
                columns = weights.reshape(-1, weights.shape[-1])
                # A row of weights against the ball of its inputs, or against their box.
                by_ball = np.linalg.norm(columns, axis=0) * self._stretches[numbers[0]]
                move = np.minimum(by_ball, np.abs(columns).sum(axis=0) * entering[0].max())
            elif isinstance(layer, kinds.Affine):
                move = entering[0] * np.abs(layer.scale)
            elif isinstance(layer, kinds.Activation):
                move = entering[0] * kinds.ACTIVATIONS[layer.function][1](layer.alpha)
            else:  # the others only rearrange, add, average or take maxima, and so they do with the moves
                move = layer(*entering)
            moves.append(np.broadcast_to(np.minimum(move, self._stretches[index + 1]), (1, *network.shapes[index + 1])))
        return moves

    def certify(self, inputs: Array, winners: Array, others: Array, radius: float) -> Array:
        """As `LinearBounds.certify`."""
        return np.array([self._holds(*one, radius) for one in zip(inputs, winners, others, strict=True)])

    def _holds(self, centre: Array, winner: int, others: Array, radius: float) -> bool:
        values = self._network.values(centre[None])
        identity = np.eye(self._network.outputs)
        directions = identity[winner] - identity[others]  # (others, outputs)
        logits = values[-1][0]
        gradient, layers = self._backwards(values, directions)
        left = directions @ logits - ROUNDING * (1 + np.abs(logits).max())
        left -= radius * np.linalg.norm(gradient.reshape(len(directions), -1), axis=1) * (1 + ROUNDING)
        for kinks in layers:
            if left.min() <= 0:
                break
            left -= _worst_loss(kinks, radius) * (1 + ROUNDING)
        return bool(left.min() > 0)

    def _backwards(self, values: list[Array], directions: Array) -> tuple[Array, list[_Kinks]]:
        """The margins' gradients at the input, and the kinks on the way, from the last layer to the first."""
        network, found = self._network, []
        gradients = {len(network.layers): directions}
        for index in reversed(range(len(network.layers))):
            layer, numbers, weights = network.layers[index], network.sources[index], gradients.pop(index + 1)
            if isinstance(layer, kinds.Add):
                pulled = [weights] * len(numbers)
            elif isinstance(layer, kinds.Concatenate):
                ends = np.cumsum([values[number].shape[layer.axis] for number in numbers])
                pulled = np.split(weights, ends[:-1], axis=layer.axis)
            elif isinstance(layer, kinds.Activation | kinds.MaxPool):
                entering = (values[numbers[0]], self._moves[numbers[0]], float(self._stretches[numbers[0]]))
                if isinstance(layer, kinds.MaxPool):
                    gradient, kinks = _through_maximum(layer, weights, *entering)
                else:
                    gradient, kinks = _through_rectifier(layer, weights, *entering)
                pulled = [gradient]
                found.append(kinks)
            else:
                pulled = [pull_back(layer, weights, network.shapes[numbers[0]])]
            for number, gradient in zip(numbers, pulled, strict=True):
                gradients[number] = gradients.get(number, 0) + gradient
        return gradients[0], found


def _through_rectifier(
    layer: kinds.Activation, weights: Array, value: Array, move: Array, stretch: float
) -> tuple[Array, _Kinks]:
    if layer.function == "capped_relu":  # with two kinks, the remainder can have either sign
        slope = (value > 0) & (value < layer.alpha)
        distance, sensitivity = np.minimum(np.abs(value), np.abs(value - layer.alpha)), np.abs(weights)
    else:
        leak = layer.alpha if layer.function == "leaky_relu" else 0.0
        slope = np.where(value > 0, 1.0, leak)
        distance, sensitivity = np.abs(value), np.maximum((leak - 1) * weights, 0)
    return weights * slope, _Kinks(sensitivity.reshape(len(sensitivity), -1), distance.ravel(), move.ravel(), stretch)


def _through_maximum(
    layer: kinds.MaxPool, weights: Array, value: Array, move: Array, stretch: float
) -> tuple[Array, _Kinks]:
    """A window's kink is where another member overtakes its largest, and its move is that of their difference."""
    members = layer.patches(value, -np.inf)
    largest, ranked = members.argmax(axis=-1), np.sort(members, axis=-1)
    gradient = scatter(layer, value.shape[1:], [weights * (largest == place) for place in range(members.shape[-1])])
    lead = ranked[..., -1] - ranked[..., -2] if members.shape[-1] > 1 else np.full(largest.shape, np.inf)
    joint_move = stretch * np.sqrt(2 * overlap(layer, value.shape[1:]))
    sensitivity = np.maximum(-weights, 0).reshape(len(weights), -1)
    return gradient, _Kinks(sensitivity, lead.ravel(), 2 * layer(move).ravel(), joint_move)


def _worst_loss(kinks: _Kinks, radius: float) -> Array:
    """(others,): an upper bound of Σ sensitivity × max(move − distance, 0), for moves within their limits.

    For any Lagrange multiplier p > 0, that is at most p × joint_move² / 2 plus each unit's own best gain.
    So every multiplier gives a true bound, and the search for a good one need not be exact.
    """
    in_reach = kinks.distance < radius * kinks.own_move
    sensitivity, distance, limit = (
        kinks.sensitivity[:, in_reach],
        kinks.distance[in_reach],
        radius * kinks.own_move[in_reach],
    )
    budget = (radius * kinks.joint_move) ** 2
    best = sensitivity @ (limit - distance)  # at a multiplier of zero, every unit goes to its limit
    if not best.any():
        return np.asarray(best)
    # At this multiplier the moves cannot use up the budget, even with no distance to cross.
    high = np.log(np.linalg.norm(sensitivity, axis=1, keepdims=True) / np.sqrt(budget) + 1e-300)
    low = high - 16
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        multiplier = np.exp(middle)
        moves = np.minimum(sensitivity / multiplier, limit)
        gains = sensitivity * (moves - distance) - multiplier * moves**2 / 2
        best = np.minimum(best, multiplier[:, 0] * budget / 2 + np.maximum(gains, 0).sum(axis=1))
        overspent = (moves**2 * (gains > 0)).sum(axis=1, keepdims=True) > budget
        low, high = np.where(overspent, middle, low), np.where(overspent, high, middle)
    return np.asarray(best)
