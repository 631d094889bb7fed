"""From an observation to the predicted class and the verifiers' grades."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception.engines import unpack_network
from deepdecs_ros.perception.images import CameraFrame, PixelFormat
from deepdecs_ros.perception.lipschitz import format_1_margin_bounds
from deepdecs_ros.perception.network import Network, array_file, read_arrays
from deepdecs_ros.perception.outcomes import outcome_number
from deepdecs_ros.perception.preprocessing import Preprocessing, Resize
from deepdecs_ros.perception.verifiers import Learnt, Verifier, make_verifier


@dataclass(frozen=True)
class VerifierSettings:
    name: str
    kind: str
    thresholds: list[float]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass
class Perceiver:
    """A network with its preprocessing and verifiers. `output_classes[i]` is the class that output i stands for."""

    network: Network
    output_classes: list[int]
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    settings: list[VerifierSettings] = field(default_factory=list)
    pixels: PixelFormat | None = None  # None if the observations are no images, and in bundles of format 1
    learnt: dict[str, Learnt] = field(default_factory=dict)  # by the name of the verifier

    def __post_init__(self) -> None:
        if sorted(self.output_classes) != list(range(self.network.outputs)):
            raise InputError(f"the network has {self.network.outputs} outputs for {len(self.output_classes)} classes")
        self.preprocessing.check(self.network.input_shape)
        self.verifiers: dict[str, Verifier] = {}
        for entry in self.settings:
            try:
                self.verifiers[entry.name] = make_verifier(
                    entry.kind, self.network, entry.thresholds, entry.options, self.learnt.get(entry.name)
                )
            except InputError as error:
                raise InputError(f"verifier '{entry.name}': {error}") from None

    @property
    def grades(self) -> tuple[int, ...]:
        """How many grades each verifier has."""
        return tuple(len(entry.thresholds) + 1 for entry in self.settings)

    def with_verifiers(self, settings: list[VerifierSettings]) -> "Perceiver":
        """A verifier keeps what one of its name has learnt."""
        return dataclasses.replace(self, settings=settings)

    def observation_in(self, frame: CameraFrame) -> Array:
        """What a camera's frame, or a row of features, is in the test set's terms."""
        return self.pixels.convert(frame) if self.pixels and frame.pixels.size else frame.opaque

    def as_images(self, observations: Array) -> Array:
        """A data set's inputs as ROS images carry them: images with their channels last, and the rest as rows."""
        if self.pixels:
            images = self.preprocessing.images(observations, self.network.input_shape).astype(self.pixels.depth)
            return images.repeat(3, axis=-1) if images.shape[-1] == 1 and self.pixels.channels != "grey" else images
        fits_an_image = observations.ndim < 4 or (observations.ndim == 4 and observations.shape[-1] <= 4)
        return observations if fits_an_image else observations.reshape(len(observations), -1)

    def infer(self, observations: Array) -> tuple[Array, Array]:
        """The scaled inputs, and the logits (n, K) in the network's own order."""
        inputs = self.preprocessing.apply(observations, self.network.input_shape)
        logits = self.network(inputs)
        if not np.isfinite(logits).all():
            raise InputError("the network's output holds NaN or infinity")
        return inputs, logits

    def state_of(self, observation: Array) -> dict[str, float]:
        """The entries of ẑ that one observation carries, if any."""
        return {}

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
        learnt: dict[str, dict[str, str]] = {}
        for index, entry in enumerate(self.settings):
            for key, array in self.learnt.get(entry.name, {}).items():
                file = learnt.setdefault(entry.name, {})[key] = f"verifiers/{index}_{key}.npy"
                files[file] = array_file(array)
        description = {
            "network": network,
            "output_classes": self.output_classes,
            "preprocessing": dataclasses.asdict(self.preprocessing),
            "pixels": dataclasses.asdict(self.pixels) if self.pixels else None,
            "verifiers": [dataclasses.asdict(entry) for entry in self.settings],
            "learnt": learnt,
        }
        return description, files

    @classmethod
    def unpack(cls, description: Mapping[str, Any], files: Mapping[str, bytes]) -> "Perceiver":
        """The inverse of `pack`."""
        network = unpack_network(description["network"], files)
        settings = [VerifierSettings(**entry) for entry in description["verifiers"]]
        learnt: dict[str, Learnt]
        if "learnt" in description:
            learnt = {name: read_arrays(names, files) for name, names in description["learnt"].items()}
        else:
            proven = [one for one in settings if one.kind == "gloro" and one.options.get("unproven_bound") is None]
            learnt = {one.name: {"bounds": format_1_margin_bounds(network.layers_for("GloRo"))} for one in proven}
        pixels = PixelFormat(**description["pixels"]) if description.get("pixels") else None
        stored = description["preprocessing"]
        preprocessing = Preprocessing(**{**stored, "resize": stored.get("resize") and Resize(**stored["resize"])})
        return cls(network, description["output_classes"], preprocessing, settings, pixels, learnt)
