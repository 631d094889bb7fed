import array

import numpy as np
import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import Image

from deepdecs_ros.control.records import Basis, Decision, Report
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.nodes import (
    controller,
    drift_monitor,
    features,
    gate,
    guarantee_monitor,
    messages,
    perception,
    simulation,
)
from support import CONFIG


def image(encoding, content, height=1, width=2, step=None, **fields):
    step = len(content) // max(height, 1) if step is None else step
    return Image(encoding=encoding, data=array.array("B", content), height=height, width=width, step=step, **fields)


def test_records_survive_their_messages():
    report = Report("gloro", "abc", 5_000_000_007, "", "leg_2", 99, 1, 0, (0.1, -2.5))
    decision = Decision("abc", 7, '<b>"=1', False, {"wait": False}, "", Basis(3, 7, {"z": 2}, "né", {"gloro": 1}))
    assert messages.report_from(messages.report_message(report)) == report
    assert messages.decision_from(messages.decision_message(decision)) == decision
    motion = Motion(9, 1 - 2j, -2.5, 0.5 + 0.1j, 0.3)
    assert Motion.of(messages.odometry_message(motion, "odom", "base")) == pytest.approx(motion)


def test_a_malformed_decision_reads_as_the_safe_one():
    assert messages.decision_from(DiagnosticArray()).safe
    with pytest.raises(InputError, match="malformed"):
        messages.report_from(DiagnosticArray())


@pytest.mark.parametrize(
    ("message", "pixels"),
    [
        (image("bgr8", [1, 2, 3, 4, 5, 6]), [[[3, 2, 1], [6, 5, 4]]]),
        (image("rgba8", [1, 2, 3, 9, 4, 5, 6, 9]), [[[1, 2, 3], [4, 5, 6]]]),
        (image("mono8", [1, 2, 0, 3, 4, 0], height=2), [[[1], [2]], [[3], [4]]]),
        (image("mono16", [1, 0, 0, 2], is_bigendian=1), [[[256], [2]]]),
        (messages.observation_message(np.array([0.5, -2]), 0), [[[0.5], [-2]]]),
    ],
)
def test_image_encodings(message, pixels):
    assert messages.observation_from(message).tolist() == pixels


@pytest.mark.parametrize("message", [image("rgb8", [1, 2, 3]), image("rgb8", [], 0, 0), image("yuv422", [1, 2, 3, 4])])
def test_a_broken_image_is_a_fault(message):
    with pytest.raises(InputError):
        messages.observation_from(message)


def test_the_parameter_file_states_the_declared_defaults():
    kinds = [controller.ControllerNode, drift_monitor.DriftMonitorNode, features.FeatureNode, gate.GateNode]
    kinds += [guarantee_monitor.GuaranteeMonitorNode, perception.PerceptionNode, simulation.SimulationNode]
    declared = {f"/**/{kind.NAME}": kind.SETTINGS for kind in kinds}
    for node, section in yaml.safe_load((CONFIG / "nodes.yaml").read_text()).items():
        assert section["ros__parameters"] == {key: declared[node][key].default for key in section["ros__parameters"]}
