"""observation → prediction."""

import functools
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CompressedImage, Image

from deepdecs_ros.arrays import Array
from deepdecs_ros.control.records import PERCEPTION, Report
from deepdecs_ros.errors import InputError
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import BUNDLE, SENSOR, ManagedNode, Setting
from deepdecs_ros.nodes.process import run
from deepdecs_ros.perception.images import CameraCheck
from deepdecs_ros.perception.perceiver import Perceiver

Observation: TypeAlias = Image | CompressedImage
_LARGE_FRAME_BYTES = 500_000  # Fast DDS's shared memory holds 512 KiB by default
_RAW_LASTS = 2_000_000_000  # nanoseconds


class PerceptionNode(ManagedNode):
    NAME = "perception"
    SETTINGS: ClassVar = {
        **BUNDLE,
        "camera_timeout": Setting(
            0.5, "Seconds of identical images that are a fault; 0: no image checks.", (0.0, 3600.0)
        ),
    }
    _newest: ClassVar[tuple[Observation | None, str, tuple[Report, Array] | None]] = (None, "", None)

    @classmethod
    def prediction_of(cls, message: Observation, bundle: str) -> tuple[Report, Array] | None:
        """What `predict` gave for this very message, which the bus hands to the verifiers next."""
        newest, newest_bundle, prediction = cls._newest
        return prediction if newest is message and newest_bundle == bundle else None

    def configure(self) -> None:
        self._bundle = self.load_bundle()
        self._perceiver = self._bundle.perceiver()

    def activate(self) -> None:
        timeout = self.setting("camera_timeout")
        self._camera = CameraCheck(timeout) if timeout else None
        self._predictions = self.advertise(DiagnosticArray, "prediction", encode=messages.report_message)
        listen_to_observations(self, self._perceiver, self._on_observation)

    def _on_observation(self, message: Observation) -> None:
        report, inputs = predict(self._perceiver, self._bundle.id, message, self._camera)
        PerceptionNode._newest = (message, self._bundle.id, (report, inputs))
        self._predictions.publish(report)
        self.report_health(report.fault)


def listen_to_observations(node: ManagedNode, perceiver: Perceiver, callback: Callable[[Observation], None]) -> None:
    """Raw or compressed. image_transport sends each frame both ways, and then only the raw ones count."""
    last_raw: int | None = None

    def on_raw(message: Image) -> None:
        nonlocal last_raw
        last_raw = messages.stamp_of(message)
        callback(message)

    def on_compressed(message: CompressedImage) -> None:
        if last_raw is None or abs(messages.stamp_of(message) - last_raw) > _RAW_LASTS:
            callback(message)

    if perceiver.pixels:
        _listen_to_camera(node, on_raw)
    else:
        node.listen(Image, "observation", on_raw, SENSOR)
    node.listen(CompressedImage, "observation/compressed", on_compressed, SENSOR)


def _listen_to_camera(node: ManagedNode, callback: Callable[[Image], None]) -> None:
    """Best effort, which matches any publisher. But DDS loses large frames so, and those come reliably if offered."""
    is_offered = is_subscribed = False

    def receive(reliably: bool, message: Image) -> None:
        if reliably == (is_offered and len(message.data) > _LARGE_FRAME_BYTES):
            callback(message)

    def check_publishers() -> None:
        nonlocal is_offered, is_subscribed
        policies = {one.qos_profile.reliability for one in node.get_publishers_info_by_topic("observation")}
        is_offered = policies == {ReliabilityPolicy.RELIABLE}
        if is_offered and not is_subscribed:
            node.listen(Image, "observation", functools.partial(receive, True), QoSProfile(depth=SENSOR.depth))
            is_subscribed = True

    node.listen(Image, "observation", functools.partial(receive, False), SENSOR)
    node.every(1.0, check_publishers)


def predict(
    perceiver: Perceiver, bundle: str, message: Observation, camera: CameraCheck | None = None
) -> tuple[Report, Array]:
    """The report on an observation, and the network's scaled input (empty if there was none)."""
    stamp, digest = messages.stamp_of(message), messages.digest_of(message)
    encounter, observers_bundle = messages.encounter_of(message)
    if observers_bundle not in ("", bundle):
        fault = f"different bundles: features loaded {observers_bundle}, perception {bundle}"
        return Report("features", observers_bundle, stamp, fault, encounter, digest), np.zeros(0)
    unobserved = messages.unobserved_in(encounter)
    report = functools.partial(
        Report, PERCEPTION, bundle, stamp, encounter=encounter, digest=digest, unobserved=unobserved
    )
    try:
        frame = messages.frame_from(message)
        observation = perceiver.observation_in(frame)
        is_picture = (perceiver.pixels or frame.named) and min(frame.pixels.shape[:2]) > 1
        if camera and is_picture:
            camera.check(frame.opaque, digest, stamp)
        if not observation.size:
            return report(), observation
        inputs, logits = perceiver.infer(observation[None])
    except InputError as error:
        return report(fault=str(error)), np.zeros(0)
    predicted = int(perceiver.classify(logits)[0])
    state = perceiver.state_of(observation)
    return report(predicted=predicted, logits=tuple(logits[0].tolist()), state=state), inputs


def main() -> int:
    return run(PerceptionNode)
