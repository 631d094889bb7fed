"""Online verifiers: each scores a prediction, and its grade is the number of thresholds that the score reaches."""

from collections.abc import Sequence
from importlib import metadata
from typing import Any, ClassVar

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.perception.calibration import confidence
from deepdecs_ros.perception.linear_bounds import LinearBounds
from deepdecs_ros.perception.lipschitz import ROUNDING, margin_bounds
from deepdecs_ros.perception.network import Network

ENTRY_POINT_GROUP = "deepdecs.verifiers"


class Verifier:
    """Subclass this, write `score`, and register the class under the entry point group `deepdecs.verifiers`.

    A study's `options` arrive as keyword arguments of the constructor.
    """

    needs_input: ClassVar[bool] = False
    #: False if the score depends on the thresholds, so that they cannot be tuned.
    tunable: ClassVar[bool] = True
    #: A doubt that must be shown wherever this verifier's outcome is.
    caveat: str = ""

    def __init__(self, network: Network, thresholds: Sequence[float]) -> None:
        self.thresholds = np.array(sorted(thresholds), dtype=float)

    def score(self, inputs: Array, logits: Array) -> Array:
        """(n,), higher for more trust. Inputs are scaled, (n, *shape), and empty unless `needs_input`."""
        raise NotImplementedError

    def grade(self, inputs: Array, logits: Array) -> Array:
        """(n,) integers from 0 to the number of thresholds."""
        scores = np.asarray(self.score(inputs if self.needs_input else np.zeros((len(logits), 0)), logits), dtype=float)
        if scores.shape != (len(logits),) or np.isnan(scores).any():
            raise InputError(f"{type(self).__name__} must give one score, not NaN, for each input")
        return np.searchsorted(self.thresholds, scores, side="right")


class Confidence(Verifier):
    """The top softmax score after temperature scaling."""

    def __init__(self, network: Network, thresholds: Sequence[float], *, temperature: float) -> None:
        super().__init__(network, thresholds)
        if not temperature > 0 or not all(0 <= threshold <= 1 for threshold in thresholds):
            raise InputError("a confidence threshold lies from 0 to 1, and the temperature above 0")
        self.temperature = temperature

    def score(self, inputs: Array, logits: Array) -> Array:
        return confidence(logits, self.temperature)


class Margin(Verifier):
    """The gap between the two largest logits."""

    def score(self, inputs: Array, logits: Array) -> Array:
        ranked = np.sort(logits, axis=1)
        return np.asarray(ranked[:, -1] - ranked[:, -2])


class GloRo(Verifier):
    """The ℓ2 radius within which a global Lipschitz bound rules out another class. Thresholds are values of ε."""

    def __init__(self, network: Network, thresholds: Sequence[float], *, unproven_bound: float | None = None) -> None:
        super().__init__(network, thresholds)
        if unproven_bound is None:
            self.bounds = margin_bounds(network.layers_for("GloRo"))
        elif unproven_bound > 0:
            self.bounds = np.full((network.outputs, network.outputs), float(unproven_bound))
            self.caveat = f"unproven Lipschitz bound {unproven_bound:g}"
        else:
            raise InputError("unproven_bound must be above 0")

    def score(self, inputs: Array, logits: Array) -> Array:
        rows, winners = np.arange(len(logits)), logits.argmax(axis=1)
        slack = ROUNDING * (1 + np.abs(logits).max(axis=1, keepdims=True))
        radii = (logits[rows, winners, None] - logits - slack) / np.maximum(self.bounds[winners], 1e-100)
        radii[rows, winners] = np.inf
        return np.asarray(radii.min(axis=1))


class LocalRobustness(Verifier):
    """The largest of the thresholds, values of ε, at which linear bounds rule out another class."""

    needs_input = True
    tunable = False

    def __init__(self, network: Network, thresholds: Sequence[float]) -> None:
        super().__init__(network, thresholds)
        if any(threshold <= 0 for threshold in thresholds):
            raise InputError("ε must be above 0")
        self._bounds = LinearBounds(network.layers_for("the local certificate"))

    def score(self, inputs: Array, logits: Array) -> Array:
        radii, winners, left = np.zeros(len(logits)), logits.argmax(axis=1), np.arange(len(logits))
        for radius in self.thresholds:
            if len(left):
                left = left[self._bounds.certify(inputs[left], winners[left], radius)]
                radii[left] = radius
        return radii


_BUILT_IN: dict[str, type[Verifier]] = {
    "confidence": Confidence,
    "margin": Margin,
    "gloro": GloRo,
    "local": LocalRobustness,
}


def make_verifier(kind: str, network: Network, thresholds: Sequence[float], options: dict[str, Any]) -> Verifier:
    """A built-in verifier, or one that an installed package registers. A file can name a kind, never supply one."""
    factory = _BUILT_IN.get(kind)
    if factory is None:
        installed = metadata.entry_points(group=ENTRY_POINT_GROUP)
        if kind not in installed.names:
            raise InputError(
                f"no verifier of kind '{kind}' is installed{suggest(kind, [*_BUILT_IN, *installed.names])}"
            )
        factory = installed[kind].load()
    try:
        return factory(network, thresholds, **options)
    except TypeError as error:
        raise InputError(f"the options do not suit a '{kind}' verifier: {error}") from None
