"""From an observation to the predicted class and the verifiers' grades."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.engines import unpack_network
from deepdecs_ros.perception.network import Network
from deepdecs_ros.perception.outcomes import outcome_number
from deepdecs_ros.perception.verifiers import Verifier, make_verifier


@dataclass(frozen=True)
class VerifierSettings:
    name: str
    kind: str
    thresholds: list[float]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Preprocessing:
    """The network's input is observation × scale + offset, with one factor in all, or per feature or channel."""

    scale: list[float] = field(default_factory=lambda: [1.0])
    offset: list[float] = field(default_factory=lambda: [0.0])
    channels_first: bool = False

    def observation_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[1:], input_shape[0]) if self.channels_first else input_shape

    def check(self, input_shape: tuple[int, ...]) -> None:
        width = self.observation_shape(input_shape)[-1]
        if not {len(self.scale), len(self.offset)} <= {1, width}:
            raise InputError(f"scale and offset take one number, or one for each of {width} features or channels")

    def apply(self, observations: Array, input_shape: tuple[int, ...]) -> Array:
        """(n, *input_shape) float64, from observations with channels last or flattened to rows."""
        expected, given = self.observation_shape(input_shape), observations.shape[1:]
        axes = [size for size in given if size != 1]
        if math.prod(given) != math.prod(expected) or (len(axes) > 1 and axes != [n for n in expected if n != 1]):
            raise InputError(f"wrong shape: the network takes {_spelt(expected)} values, and got {_spelt(given)}")
        # A ROS image carries float32 at most, so the test set is rounded in the same way.
        with np.errstate(over="ignore"):
            values = observations.astype(np.float32, copy=False).reshape(-1, *expected)
        if not np.isfinite(values).all():
            raise InputError("the observation holds NaN or infinity")
        inputs = values * np.array(self.scale) + np.array(self.offset)
        return np.moveaxis(inputs, -1, 1) if self.channels_first else inputs


@dataclass
class Perceiver:
    """A network with its preprocessing and verifiers. `output_classes[i]` is the class that output i stands for."""

    network: Network
    output_classes: list[int]
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    settings: list[VerifierSettings] = field(default_factory=list)

    def __post_init__(self) -> None:
        if sorted(self.output_classes) != list(range(self.network.outputs)):
            raise InputError(f"the network has {self.network.outputs} outputs for {len(self.output_classes)} classes")
        self.preprocessing.check(self.network.input_shape)
        self.verifiers: dict[str, Verifier] = {}
        for entry in self.settings:
            try:
                self.verifiers[entry.name] = make_verifier(entry.kind, self.network, entry.thresholds, entry.options)
            except InputError as error:
                raise InputError(f"verifier '{entry.name}': {error}") from None

    @property
    def grades(self) -> tuple[int, ...]:
        return tuple(len(entry.thresholds) + 1 for entry in self.settings)

    def with_verifiers(self, settings: list[VerifierSettings]) -> "Perceiver":
        return dataclasses.replace(self, settings=settings)

    def infer(self, observations: Array) -> tuple[Array, Array]:
        """The scaled inputs, and the logits (n, K) in the network's own order."""
        inputs = self.preprocessing.apply(observations, self.network.input_shape)
        logits = self.network(inputs)
        if not np.isfinite(logits).all():
            raise InputError("the network's output holds NaN or infinity")
        return inputs, logits

    def classify(self, logits: Array) -> Array:
        """(n,) classes from 0. A tie goes to the network's first output, as in Keras."""
        return np.asarray(np.take(self.output_classes, logits.argmax(axis=1)))

    def outcomes(self, inputs: Array, logits: Array) -> Array:
        """(n,) numbers of the verifiers' joint outcome."""
        values = [verifier.grade(inputs, logits) for verifier in self.verifiers.values()]
        return np.asarray(np.zeros(len(logits), dtype=int) + outcome_number(values, self.grades))

    def perceive(self, observations: Array) -> tuple[Array, Array]:
        """Each observation's predicted class and verifier outcome, both (n,)."""
        inputs, logits = self.infer(observations)
        return self.classify(logits), self.outcomes(inputs, logits)

    def pack(self) -> tuple[dict[str, Any], dict[str, bytes]]:
        """A JSON description and the files that it names."""
        network, files = self.network.pack()
        description = {
            "network": network,
            "output_classes": self.output_classes,
            "preprocessing": dataclasses.asdict(self.preprocessing),
            "verifiers": [dataclasses.asdict(entry) for entry in self.settings],
        }
        return description, files

    @classmethod
    def unpack(cls, description: Mapping[str, Any], files: Mapping[str, bytes]) -> "Perceiver":
        return cls(
            unpack_network(description["network"], files),
            description["output_classes"],
            Preprocessing(**description["preprocessing"]),
            [VerifierSettings(**entry) for entry in description["verifiers"]],
        )


def _spelt(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape)) or "1"
