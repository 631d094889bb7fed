"""All that a robot runs but the gate, in one process: features, perception, verifiers, controller and monitors.

Each is still a node, with its own name, parameters, lifecycle and diagnostics. The gate keeps a process of its own, so
that it can stop the robot when this one hangs.
"""

import argparse
import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

from rclpy.parameter import Parameter
from rclpy.utilities import remove_ros_args

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import DeepDecsError
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.controller import ControllerNode
from deepdecs_ros.nodes.intra_process import IntraProcessBus
from deepdecs_ros.nodes.perception import PerceptionNode
from deepdecs_ros.nodes.process import run_together
from deepdecs_ros.nodes.verifier import VerifierNode
from deepdecs_ros.perception.verifiers import PositionGloRo, Verifier

_OPTIONAL = ("drift_monitor", "guarantee_monitor", "features")
#: A network in NumPy answers within a few milliseconds if its files have at most so many bytes, and so many inputs.
_QUICK_BYTES, _QUICK_INPUTS = 1 << 20, 1024
#: How long a slow node's thread may keep the interpreter from the others.
_SWITCH_SECONDS = 0.0005


def make_nodes(without: list[str]) -> list[ManagedNode]:
    bus = IntraProcessBus()

    def make(kind: type[ManagedNode], name: str = "", **options: Any) -> ManagedNode:
        # A name that was given to the process would otherwise become that of every node.
        own_name = ["--ros-args", "-r", f"__node:={name or kind.NAME}"]
        return kind(name or kind.NAME, bus=bus, cli_args=own_name, **options)

    controller = make(ControllerNode)
    try:
        perceiving = _perceiving_nodes(controller.load_bundle(), make)
    except DeepDecsError:
        perceiving = [make(PerceptionNode)]  # each node says what is wrong as it is configured
    return [controller, *perceiving, *map(make, _optional_nodes(without))]


def _optional_nodes(without: list[str]) -> Iterator[type[ManagedNode]]:
    """Imported only if they run. The features node comes last, so that the others hear /clock before it calls them."""
    if "drift_monitor" not in without:
        from deepdecs_ros.nodes.drift_monitor import DriftMonitorNode

        yield DriftMonitorNode
    if "guarantee_monitor" not in without:
        from deepdecs_ros.nodes.guarantee_monitor import GuaranteeMonitorNode

        yield GuaranteeMonitorNode
    if "features" not in without:
        from deepdecs_ros.nodes.features import FeatureNode

        yield FeatureNode


def _perceiving_nodes(bundle: Bundle, make: Callable[..., ManagedNode]) -> list[ManagedNode]:
    """Whatever may take long gets a thread of its own, so that the controller can call it late and stop the robot."""
    if not bundle.perception:
        return []
    perceiver = bundle.perceiver()
    in_numpy = all(name.endswith((".json", ".npy")) for name in bundle.perception)
    size, inputs = sum(map(len, bundle.perception.values())), math.prod(perceiver.network.input_shape)
    is_quick = in_numpy and size <= _QUICK_BYTES and inputs <= _QUICK_INPUTS
    nodes = [make(PerceptionNode, is_slow=not is_quick)]
    for name, verifier in perceiver.verifiers.items():
        chosen = [Parameter("verifier", value=name)]
        is_slow = _may_be_slow(verifier, is_network_quick=is_quick)
        nodes.append(make(VerifierNode, f"{name}_verifier", is_slow=is_slow, parameter_overrides=chosen))
    return nodes


def _may_be_slow(verifier: Verifier, *, is_network_quick: bool) -> bool:
    """Our own are quick if they read only the logits, or the primitives' risks. Nothing is known of a user's."""
    if type(verifier) is PositionGloRo:
        return not is_network_quick
    return verifier.needs_input or not type(verifier).__module__.startswith("deepdecs_ros.")


def main() -> int:
    parser = argparse.ArgumentParser(prog="deepdecs_runtime", description=__doc__)
    parser.add_argument("--without", action="append", default=[], choices=list(_OPTIONAL), help="leave this node out")
    without = parser.parse_args(remove_ros_args(sys.argv)[1:]).without
    sys.setswitchinterval(_SWITCH_SECONDS)
    return run_together("runtime", functools.partial(make_nodes, without))
