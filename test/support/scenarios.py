"""What must hold of running nodes, whether launch started them or a test did."""

from deepdecs_ros.testing import assert_agrees
from support import ROBOT_BUNDLE
from support.probe import HEAD_ON, SPEED, Robot

LEGS = 1000


def the_simulation_agrees(verdict_file):
    verdict = assert_agrees(ROBOT_BUNDLE, verdict_file, min_legs=LEGS)
    assert verdict.tally.collisions > 0
    assert verdict.tally.seconds > 10.5 * LEGS, "the robot never waited"


def a_killed_verifier_stops_the_robot(probe, namespace, kill_gloro):
    robot = Robot(probe, namespace)
    robot.until_driving()
    kill_gloro()
    robot.until_stopped()
    probe.until_reported(f"{namespace}/controller", "safe action: late or dead: gloro")
    robot.until_stopped()
    return robot


def damaged_bundle(path):
    content = bytearray(ROBOT_BUNDLE.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    return path


def a_damaged_bundle_fails_to_configure(probe, node, bundle):
    probe.until_reported(node, f"cannot configure: {bundle}")
    assert probe.state_of(node) == "unconfigured"
    assert not probe.change_state(node, "configure")


def two_robots_do_not_cross(probe):
    """The robot in /left has odom and cmd_vel remapped to wheels/odom and drive."""
    left, right = Robot(probe, "/left", odom="wheels/odom", cmd_vel="drive"), Robot(probe, "/right", HEAD_ON)
    decisions = probe.decisions("/right")
    probe.until(lambda: any(one.basis and not one.fault for one in decisions), "the right robot has decided")
    left.until_driving()
    right.until_stopped()
    assert (decisions[-1].action, decisions[-1].basis.predicted) == ("wait", "collision")
    assert SPEED not in right.speeds
    assert probe.node.count_publishers("/left/cmd_vel") == probe.node.count_publishers("/cmd_vel") == 0
