"""The nodes on a robot that shares no code with them."""

import ast
from pathlib import Path

from support import played_robot
from support import played_scenarios as scenarios


def test_the_played_robot_imports_nothing_of_the_project():
    nodes = list(ast.walk(ast.parse(Path(played_robot.__file__).read_text())))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert "rclpy" in modules
    assert not [module for module in modules if module.startswith(("deepdecs", "support"))]


def test_it_stops_for_someone_whom_it_hits_with_the_gate_out(processes, probe, tmp_path):
    bundle = scenarios.bundle_in(tmp_path)
    processes.run("gated", scenarios.robot_command("/robot"))
    processes.run("ungated", scenarios.robot_command("/bare", gated=False))
    scenarios.with_the_gate_out_it_hits_them(scenarios.Stage(probe, "/bare"))
    processes.kill("ungated")

    probe.host_deployment("/robot", bundle, **scenarios.MOUNTING)
    scenarios.someone_crosses_and_it_stops_and_goes_on(scenarios.Stage(probe, "/robot"))


def test_each_fault_ends_in_zero_velocity_and_it_recovers(processes, probe, tmp_path):
    """The robot has the clock, so that it can make time jump."""
    options = {"bundle": scenarios.bundle_in(tmp_path), "use_sim_time": True}
    processes.run("robot", scenarios.robot_command("/robot", "--clock"))
    processes.start("features", "/robot", **scenarios.MOUNTING, **options)
    processes.start("verifier", "/robot", verifier="confidence", **options)
    for kind in ("perception", "controller", "gate"):
        processes.start(kind, "/robot", **options)
    stage = scenarios.Stage(probe, "/robot")
    scenarios.each_lasting_fault_holds_it_until_it_ends(stage)
    scenarios.a_jump_in_time_stops_it_for_a_moment(stage)
    scenarios.a_killed_node_stops_it_until_it_is_back(stage, processes.kill, processes.restart)
