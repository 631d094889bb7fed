import os
import signal
import unittest

import pytest

from support import scenarios
from support.launching import assert_all_exited_cleanly, described, included, launch_testing
from support.probe import Probe


@pytest.mark.launch_test
def generate_test_description():
    return described(included("deploy", namespace="robot", composed="false"))


class TestWhileRunning(unittest.TestCase):
    def test_a_killed_verifier_stops_the_robot(self, proc_info):
        def kill_gloro():
            (pid,) = (info.pid for info in proc_info if "__node:=gloro_verifier" in info.cmd)
            os.kill(pid, signal.SIGKILL)

        with Probe() as probe:
            scenarios.a_killed_verifier_stops_the_robot(probe, "/robot", kill_gloro)


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_the_others_exit_cleanly(self, proc_info):
        assert_all_exited_cleanly(proc_info, 7, killed="gloro_verifier")
