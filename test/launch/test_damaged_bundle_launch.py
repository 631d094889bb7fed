import tempfile
import unittest
from pathlib import Path

import pytest

from support import scenarios
from support.launching import assert_all_exited_cleanly, described, launch_testing
from support.probe import Probe


@pytest.mark.launch_test
def generate_test_description():
    from launch_ros.actions import Node

    folder = tempfile.TemporaryDirectory()
    bundle = scenarios.damaged_bundle(Path(folder.name) / "damaged.bundle")
    node = Node(package="deepdecs_ros", executable="controller", parameters=[{"bundle": str(bundle)}])
    return described(node, folder=folder, bundle=bundle)


class TestWhileRunning(unittest.TestCase):
    def test_it_fails_to_configure(self, bundle):
        with Probe() as probe:
            scenarios.a_damaged_bundle_fails_to_configure(probe, "/controller", bundle)


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_it_exits_cleanly(self, proc_info):
        assert_all_exited_cleanly(proc_info, 1)
