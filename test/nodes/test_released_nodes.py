"""Every released executable keeps its parameters and its topics, and every launch file its arguments."""

import importlib
import runpy

import pytest

from deepdecs_ros.nodes.composition import Composition
from support import CROWD_BUNDLE, ROBOT_BUNDLE, ROOT, released

NODES, LAUNCH_FILES = released("nodes"), released("launch")


@pytest.mark.parametrize("name", NODES)
def test_a_released_node_keeps_its_parameters_and_topics(name):
    module = importlib.import_module(f"deepdecs_ros.nodes.{name}")
    (kind,) = (one for one in vars(module).values() if getattr(one, "NAME", "") == name)
    assert callable(module.main)
    assert (ROOT / "libexec" / name).exists()
    if name == "simulation":
        pytest.importorskip("Box2D")

    found = {"parameters": set(), "publishes": set(), "subscribes": set()}
    for bundle in (ROBOT_BUNDLE, CROWD_BUNDLE):
        with Composition() as composition:
            node = composition.add(kind, bundle=str(bundle), **({"verifier": "gloro"} if name == "verifier" else {}))
            prefix = f"{node.get_namespace()}/"
            found["parameters"] |= set(node.get_parameters_by_prefix(""))
            found["publishes"] |= {one.topic_name.removeprefix(prefix) for one in node.publishers}
            found["subscribes"] |= {one.topic_name.removeprefix(prefix) for one in node.subscriptions}
    for role, names in NODES[name].items():
        assert set(names.split()) - found[role] == set(), role


@pytest.mark.parametrize("name", LAUNCH_FILES)
def test_a_released_launch_file_keeps_its_arguments(name):
    pytest.importorskip("launch_ros", reason="launch comes with a ROS install only")
    description = runpy.run_path(str(ROOT / "launch" / f"{name}.launch.py"))["generate_launch_description"]()
    assert set(LAUNCH_FILES[name].split()) <= {argument.name for argument in description.get_launch_arguments()}
