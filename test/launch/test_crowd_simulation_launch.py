import tempfile
import unittest
from pathlib import Path

import pytest

from deepdecs_ros.testing import assert_agrees
from support import CROWD_BUNDLE
from support.launching import assert_all_exited_cleanly, described, included, launch_testing

LEGS = 4


@pytest.mark.launch_test
def generate_test_description():
    folder = tempfile.TemporaryDirectory()
    files = {"verdict_file": Path(folder.name) / "verdict.json", "drives_file": Path(folder.name) / "drives.csv"}
    simulation = included(
        "simulate", bundle=CROWD_BUNDLE, legs=LEGS, allow_inconclusive="true", namespace="among_people", **files
    )
    return described(simulation, folder=folder, **files)


class TestWhileRunning(unittest.TestCase):
    def test_it_ends_with_a_verdict(self, proc_output):
        proc_output.assertWaitFor("The simulation ", timeout=240, stream="stderr")


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_nothing_contradicts_the_prediction(self, verdict_file):
        assert_agrees(CROWD_BUNDLE, verdict_file, min_legs=LEGS, allow_inconclusive=True)

    def test_all_processes_exit_cleanly(self, proc_info):
        assert_all_exited_cleanly(proc_info, 3)
