import unittest

import pytest

from support import scenarios
from support.launching import assert_all_exited_cleanly, described, included, launch_testing
from support.probe import Probe


@pytest.mark.launch_test
def generate_test_description():
    left = included("deploy", namespace="left", odom_topic="wheels/odom", cmd_vel_topic="drive")
    return described(left, included("deploy", namespace="right"))


class TestWhileRunning(unittest.TestCase):
    def test_two_robots_do_not_cross(self):
        with Probe() as probe:
            scenarios.two_robots_do_not_cross(probe)


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_all_processes_exit_cleanly(self, proc_info):
        assert_all_exited_cleanly(proc_info, 4)
