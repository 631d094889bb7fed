"""From a detector's messages to cmd_vel, with default parameters."""

import dataclasses

import pytest
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist, Vector3

from deepdecs_ros.control.records import Cause
from deepdecs_ros.control.status import State
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.controller import ControllerNode
from deepdecs_ros.nodes.features import FeatureNode
from deepdecs_ros.nodes.gate import GateNode
from deepdecs_ros.nodes.perception import PerceptionNode
from support.braking_bundle import WORLD, braking_bundle
from support.feed import odometry, poses


def drive(probe, period):
    """A robot that asks to drive through an empty hall. Returns the gate's statuses."""
    stamps = []

    def move():
        stamps.append(probe.now())
        probe.publish("/robot/odom", odometry(stamps[-1]))
        probe.publish("/robot/cmd_vel_in", Twist(linear=Vector3(x=0.3)))

    probe.every(0.05, move)
    probe.every(period, lambda: stamps and probe.publish("/robot/people/poses", poses(stamps[-1], [], "base_link")))
    return probe.record(DiagnosticArray, "/robot/gate_status", messages.status_from)


@pytest.mark.parametrize(
    "world", [WORLD, dataclasses.replace(WORLD, look=0.5, sensor=dataclasses.replace(WORLD.sensor, rate=2.0))]
)
def test_a_detector_of_2_hz_keeps_the_robot_driving(probe, tmp_path, world):
    braking_bundle(world).save(tmp_path / "bundle")
    probe.host_deployment("/robot", tmp_path / "bundle")
    statuses = drive(probe, 0.5)

    def has_driven_for_three_frames():
        return statuses and statuses[-1].state is State.PASSING and statuses[-1].seconds > 1.5 and statuses[-1].speed

    probe.until(has_driven_for_three_frames, "it drives without a stop")


@pytest.mark.parametrize("odd", [FeatureNode, PerceptionNode, ControllerNode, GateNode])
def test_a_node_with_another_bundle_stops_the_robot(probe, tmp_path, odd):
    braking_bundle().save(tmp_path / "bundle")
    braking_bundle(dataclasses.replace(WORLD, latency=WORLD.latency + 0.1)).save(tmp_path / "other")
    for kind in (FeatureNode, PerceptionNode, ControllerNode, GateNode):
        probe.host(kind, "/robot", bundle=tmp_path / ("other" if kind is odd else "bundle"))
    statuses = drive(probe, 0.1)
    probe.until(lambda: sum(status.cause is Cause.OTHER_BUNDLE for status in statuses) > 30, "it is noticed")
    reason = next(status.reason for status in reversed(statuses) if status.cause is Cause.OTHER_BUNDLE)
    assert "different bundles" in reason and odd.NAME in reason
    assert not any(status.speed for status in statuses)
