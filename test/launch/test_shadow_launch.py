"""`shadow:=true`. The drive is heard from before the nodes start until after they have ended."""

import unittest

import pytest
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist
from std_msgs.msg import Bool
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.control.status import State
from deepdecs_ros.nodes import messages
from support.launching import assert_all_exited_cleanly, described, included, launch_testing
from support.probe import HEAD_ON, Probe, Robot


@pytest.mark.launch_test
def generate_test_description():
    probe = Probe()
    drive = probe.record(Twist, "/robot/cmd_vel")
    return described(included("deploy", namespace="robot", shadow="true"), probe=probe, drive=drive)


class TestWhileRunning(unittest.TestCase):
    def test_it_shows_what_it_would_do_and_that_nobody_is_protected(self, probe):
        statuses = probe.record(DiagnosticArray, "/robot/gate_status", messages.status_from)
        captions = probe.record(MarkerArray, "/robot/view", lambda view: view.markers[0].text)
        left_out = probe.record(Bool, "/robot/stood_down", lambda message: message.data)
        robot = Robot(probe, "/robot", cmd_vel="cmd_vel_shadow")
        robot.until_driving()
        robot.obstacle = HEAD_ON
        probe.until(lambda: statuses and statuses[-1].state is State.WAITING, "it would stop")
        probe.until(lambda: left_out and any("nobody is protected" in one for one in captions), "RViz says so")
        probe.until_reported("/robot/gate", "nobody is protected")
        assert all(one.shadow and one.needs_attention and "nobody is protected" in one.reason for one in statuses)
        assert all(left_out), "the guarantee monitor counts nothing"
        assert probe.node.count_publishers("/robot/cmd_vel") == 0


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_the_drive_was_sent_nothing(self, proc_info, probe, drive):
        with probe:
            for _ in range(20):
                probe.settle()
        assert drive == []
        assert_all_exited_cleanly(proc_info, 2)
