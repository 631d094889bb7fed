"""prediction (or observation, for a verifier that needs the input) → verdict."""

import functools
from typing import ClassVar

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import Report
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, ManagedNode, Setting
from deepdecs_ros.nodes.perception import Observation, PerceptionNode, listen_to_observations, predict
from deepdecs_ros.nodes.process import run


class VerifierNode(ManagedNode):
    NAME = "verifier"
    SETTINGS: ClassVar = {**BUNDLE, "verifier": Setting("", "Name of the bundle's verifier that this node runs.")}

    def configure(self) -> None:
        self._bundle, self._source = self.load_bundle(), self.setting("verifier")
        self._perceiver = self._bundle.perceiver()
        if self._source not in self._perceiver.verifiers:
            raise InputError(
                f"the bundle has no verifier '{self._source}'{suggest(self._source, self._perceiver.verifiers)}"
            )
        self._verifier = self._perceiver.verifiers[self._source]
        if self._verifier.caveat:
            self.get_logger().warning(self._verifier.caveat)

    def activate(self) -> None:
        self._verdicts = self.advertise(DiagnosticArray, "verdict", encode=messages.report_message)
        if self._verifier.needs_input:
            listen_to_observations(self, self._perceiver, self._on_observation)
        else:
            read = functools.partial(messages.report_or_fault_from, bundle=self._bundle.id)
            self.listen_to_records("prediction", read, lambda prediction: self._verify(prediction, np.zeros((1, 0))))

    def _on_observation(self, message: Observation) -> None:
        bundle = self._bundle.id
        self._verify(*(PerceptionNode.prediction_of(message, bundle) or predict(self._perceiver, bundle, message)))

    def _verify(self, prediction: Report, inputs: Array) -> None:
        if prediction.fault:
            self.report_health(f"nothing to verify: {prediction.fault}", messages.WARN)
            return
        grade, fault = None, ""
        if prediction.predicted is not None:
            try:
                if len(prediction.logits) != self._perceiver.network.outputs:
                    raise InputError(f"wrong shape: the prediction has {len(prediction.logits)} logits")
                grade = int(self._verifier.grade(inputs, np.array([prediction.logits]))[0])
            except Exception as error:  # a user's verifier may raise anything, and the node must recover
                fault = str(error) or type(error).__name__
        observation = (prediction.encounter, prediction.digest, prediction.predicted)
        verdict = Report(
            self._source, self._bundle.id, prediction.stamp, fault, *observation, grade, (), prediction.unobserved
        )
        self._verdicts.publish(verdict)
        self.report_health(fault or self._verifier.caveat, messages.ERROR if fault else messages.WARN)


def main() -> int:
    return run(VerifierNode)
