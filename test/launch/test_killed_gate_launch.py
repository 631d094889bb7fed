import os
import signal
import unittest

import pytest

from support.launching import described, included
from support.probe import Probe, Robot


@pytest.mark.launch_test
def generate_test_description():
    return described(included("deploy", namespace="robot"))


class TestWhileRunning(unittest.TestCase):
    def test_a_killed_gate_is_restarted_by_default_and_stops_the_drive(self, proc_info):
        with Probe() as probe:
            robot = Robot(probe, "/robot")
            robot.until_driving()
            (pid,) = (info.pid for info in proc_info if "__node:=gate" in info.cmd)
            os.kill(pid, signal.SIGKILL)
            robot.obstacle = None
            robot.until_stopped()
