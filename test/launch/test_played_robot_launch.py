"""`deploy.launch.py` on a robot that shares no code with the nodes. Launch restarts the nodes that are killed."""

import os
import signal
import tempfile
import unittest
from pathlib import Path

import pytest
import yaml

from support import played_scenarios as scenarios
from support.launching import described, included, launch_testing
from support.probe import Probe


@pytest.mark.launch_test
def generate_test_description():
    from launch.actions import ExecuteProcess

    folder = tempfile.TemporaryDirectory()
    parameters = Path(folder.name) / "robot.yaml"
    parameters.write_text(yaml.safe_dump({"/**/features": {"ros__parameters": scenarios.MOUNTING}}))
    options = {"bundle": scenarios.bundle_in(folder.name), "params_file": parameters}
    return described(
        included("deploy", composed="false", namespace="robot", use_sim_time="true", respawn="true", **options),
        ExecuteProcess(cmd=scenarios.robot_command("/robot", "--clock")),
        ExecuteProcess(cmd=scenarios.robot_command("/bare", gated=False)),
        folder=folder,
    )


class TestWhileRunning(unittest.TestCase):
    def test_someone_crosses(self):
        with Probe() as probe:
            scenarios.someone_crosses_and_it_stops_and_goes_on(scenarios.Stage(probe, "/robot"))
            scenarios.with_the_gate_out_it_hits_them(scenarios.Stage(probe, "/bare"))

    def test_each_fault_in_turn(self, proc_info):
        def kill(node):
            (pid,) = (info.pid for info in proc_info if f"__node:={node.rpartition('/')[2]}" in info.cmd)
            os.kill(pid, signal.SIGKILL)

        with Probe() as probe:
            stage = scenarios.Stage(probe, "/robot")
            scenarios.each_lasting_fault_holds_it_until_it_ends(stage)
            scenarios.a_jump_in_time_stops_it_for_a_moment(stage)
            scenarios.a_killed_node_stops_it_until_it_is_back(stage, kill, restart=lambda _: None)


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_all_processes_exit_cleanly(self, proc_info):
        assert {info.returncode for info in proc_info} == {0}
