import tempfile
import unittest
from pathlib import Path

import pytest

from support import scenarios
from support.launching import assert_all_exited_cleanly, described, included, launch_testing


@pytest.mark.launch_test
def generate_test_description():
    folder = tempfile.TemporaryDirectory()
    verdict_file = Path(folder.name) / "verdict.json"
    simulation = included("simulate", legs=scenarios.LEGS, verdict_file=verdict_file, namespace="simulated")
    return described(simulation, folder=folder, verdict_file=verdict_file)


class TestWhileRunning(unittest.TestCase):
    def test_it_ends_with_a_verdict(self, proc_output):
        proc_output.assertWaitFor("The simulation ", timeout=240, stream="stderr")


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_the_simulation_agrees(self, verdict_file):
        scenarios.the_simulation_agrees(verdict_file)

    def test_all_processes_exit_cleanly(self, proc_info):
        assert_all_exited_cleanly(proc_info, 3)
