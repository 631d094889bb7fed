"""observation → prediction."""

import dataclasses
from typing import ClassVar

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import Image

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import PERCEPTION, Report
from deepdecs_ros.errors import InputError
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, SENSOR, ManagedNode
from deepdecs_ros.nodes.process import run
from deepdecs_ros.perception.perceiver import Perceiver


class PerceptionNode(ManagedNode):
    NAME = "perception"
    SETTINGS: ClassVar = BUNDLE

    def configure(self) -> None:
        self._bundle = self.load_bundle()
        self._perceiver = self._bundle.perceiver()

    def activate(self) -> None:
        self._predictions = self.advertise(DiagnosticArray, "prediction")
        self.listen(Image, "observation", self._on_observation, SENSOR)

    def _on_observation(self, message: Image) -> None:
        report, _ = predict(self._perceiver, self._bundle.id, message)
        self._predictions.publish(messages.report_message(report))
        self.report_health(report.fault)


def predict(perceiver: Perceiver, bundle: str, message: Image) -> tuple[Report, Array]:
    """The report on an observation, and the network's scaled input (empty if there was none)."""
    report = Report(
        PERCEPTION, bundle, messages.stamp_of(message), "", message.header.frame_id, messages.digest_of(message)
    )
    try:
        observation = messages.observation_from(message)
        if not observation.size:
            return report, observation
        inputs, logits = perceiver.infer(observation[None])
    except InputError as error:
        return dataclasses.replace(report, fault=str(error)), np.zeros(0)
    predicted = int(perceiver.classify(logits)[0])
    return dataclasses.replace(report, predicted=predicted, logits=tuple(logits[0].tolist())), inputs


def main() -> int:
    return run(PerceptionNode)
