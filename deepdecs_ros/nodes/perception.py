"""observation → prediction."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import CompressedImage, Image

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import PERCEPTION, Report
from deepdecs_ros.errors import InputError
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, SENSOR, ManagedNode
from deepdecs_ros.nodes.process import run
from deepdecs_ros.perception.perceiver import Perceiver

Observation: TypeAlias = Image | CompressedImage
_RAW_LASTS = 2_000_000_000  # nanoseconds


class PerceptionNode(ManagedNode):
    NAME = "perception"
    SETTINGS: ClassVar = BUNDLE

    def configure(self) -> None:
        self._bundle = self.load_bundle()
        self._perceiver = self._bundle.perceiver()

    def activate(self) -> None:
        self._predictions = self.advertise(DiagnosticArray, "prediction", encode=messages.report_message)
        listen_to_observations(self, self._on_observation)

    def _on_observation(self, message: Observation) -> None:
        report, _ = predict(self._perceiver, self._bundle.id, message)
        self._predictions.publish(report)
        self.report_health(report.fault)


def listen_to_observations(node: ManagedNode, callback: Callable[[Observation], None]) -> None:
    """Raw or compressed. image_transport sends each frame both ways, and then only the raw ones count."""
    last_raw: int | None = None

    def on_raw(message: Image) -> None:
        nonlocal last_raw
        last_raw = messages.stamp_of(message)
        callback(message)

    def on_compressed(message: CompressedImage) -> None:
        if last_raw is None or abs(messages.stamp_of(message) - last_raw) > _RAW_LASTS:
            callback(message)

    node.listen(Image, "observation", on_raw, SENSOR)
    node.listen(CompressedImage, "observation/compressed", on_compressed, SENSOR)


def predict(perceiver: Perceiver, bundle: str, message: Observation) -> tuple[Report, Array]:
    """The report on an observation, and the network's scaled input (empty if there was none)."""
    stamp, encounter, digest = messages.stamp_of(message), message.header.frame_id, messages.digest_of(message)
    report = Report(PERCEPTION, bundle, stamp, "", encounter, digest, unobserved=messages.unobserved_in(encounter))
    try:
        observation = perceiver.observation_in(messages.frame_from(message))
        if not observation.size:
            return report, observation
        inputs, logits = perceiver.infer(observation[None])
    except InputError as error:
        return dataclasses.replace(report, fault=str(error)), np.zeros(0)
    predicted = int(perceiver.classify(logits)[0])
    return dataclasses.replace(report, predicted=predicted, logits=tuple(logits[0].tolist())), inputs


def main() -> int:
    return run(PerceptionNode)
