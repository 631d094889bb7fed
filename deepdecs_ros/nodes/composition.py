"""The nodes in one process and one executor, connected as they are when launched."""

import dataclasses
import functools
import math
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, JointState

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Cause, Decision
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import RELIABLE, ManagedNode
from deepdecs_ros.nodes.controller import ControllerNode
from deepdecs_ros.nodes.executor import PromptExecutor
from deepdecs_ros.nodes.features import FeatureNode
from deepdecs_ros.nodes.gate import GateNode
from deepdecs_ros.nodes.intra_process import IntraProcessBus
from deepdecs_ros.nodes.perception import PerceptionNode
from deepdecs_ros.nodes.simulation import SimulationNode
from deepdecs_ros.nodes.simulator import Scenario
from deepdecs_ros.nodes.verifier import VerifierNode
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.record import LegLog
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.verdict import Verdict

Managed = TypeVar("Managed", bound=ManagedNode)
_TIMEOUT_SECONDS = 30.0
#: As on a robot, these call each other directly, and reach the gate and the simulator through DDS.
_RUNTIME = (FeatureNode, PerceptionNode, VerifierNode, ControllerNode)


class Composition:
    """Nodes in a namespace of their own, with their own clock topic, so that no robot hears them."""

    def __init__(self) -> None:
        os.environ.setdefault("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.executor = PromptExecutor(context=self._context)
        self._options = {
            "context": self._context,
            "namespace": f"deepdecs_{uuid.uuid4().hex[:8]}",
            "cli_args": ["--ros-args", "-r", "/clock:=clock", "-r", "/diagnostics:=diagnostics"],
            "enable_rosout": False,
            "start_parameter_services": False,
        }
        self._nodes: list[Node] = []
        self._bus = IntraProcessBus()

    def __enter__(self) -> "Composition":
        return self

    def __exit__(self, *_: object) -> None:
        self.executor.shutdown()
        # The gate goes last, when no subscriber is left for it to wait for.
        for node in sorted(self._nodes, key=lambda node: isinstance(node, GateNode)):
            if isinstance(node, ManagedNode):
                node.end()
            node.destroy_node()
        self._context.try_shutdown()

    def add(self, kind: Callable[..., Managed], name: str | None = None, **settings: Any) -> Managed:
        overrides = [Parameter(key, value=value) for key, value in settings.items()]
        bus = self._bus if kind in _RUNTIME else None
        node = self._adopt(
            kind(name, bus=bus, parameter_overrides=overrides, enable_communication_interface=False, **self._options)
        )
        node.get_logger().set_level(rclpy.logging.LoggingSeverity.FATAL)  # the caller reports, not the log
        node.start()
        if node.failure:
            raise InputError(node.failure)
        return node  # type: ignore[no-any-return]

    def add_plain(self, name: str) -> Node:
        return self._adopt(Node(name, **self._options))

    def add_decision_chain(self, bundle: Path, seed: int, **timeouts: float) -> ControllerNode:
        """From observation to decision, on simulated time."""
        # One thread runs them all in turn, so wall-clock lateness says nothing here.
        relaxed: dict[str, Any] = {"verdict_timeout": _TIMEOUT_SECONDS, **timeouts}
        # Nodes are served in this order. The controller must have the clock and the state before a report calls it.
        controller = self.add(ControllerNode, bundle=str(bundle), seed=seed, use_sim_time=True, **relaxed)
        # A replay repeats an input until it is heard.
        perception = self.add(PerceptionNode, bundle=str(bundle), camera_timeout=0.0)
        for verifier in perception.load_bundle().policy.verifiers:
            self.add(VerifierNode, f"{verifier.name}_verifier", bundle=str(bundle), verifier=verifier.name)
        return controller

    def add_robot_nodes(self, bundle: Path, seed: int, *, gate: bool = True, min_range: float = -1.0) -> None:
        """From odometry, people and `cmd_vel_in` to `cmd_vel`, on simulated time."""
        if gate:  # first, so that the features node finds cmd_vel as it starts
            relaxed: dict[str, Any] = {"decision_timeout": _TIMEOUT_SECONDS, "command_timeout": _TIMEOUT_SECONDS}
            self.add(GateNode, bundle=str(bundle), use_sim_time=True, **relaxed)
        self.add_decision_chain(bundle, seed, data_timeout=_TIMEOUT_SECONDS)
        self.add(FeatureNode, bundle=str(bundle), use_sim_time=True, min_range=min_range)

    def _adopt(self, node: Any) -> Any:
        self._nodes.append(node)
        self.executor.add_node(node)
        return node


def simulate(bundle: Path, *, legs: int, seed: int, advance: Callable[[int], None] = lambda _: None) -> Verdict:
    """Drive `legs` legs of the paper's world in lock-step through the nodes."""
    with Composition() as composition:
        simulation = composition.add(SimulationNode, bundle=str(bundle), legs=legs, seed=seed)
        composition.add_decision_chain(bundle, seed + 1)
        composition.add(FeatureNode)
        shown = 0
        for done in _spin(composition, simulation, bundle):
            advance(done - shown)
            shown = done
        return simulation.simulator.judge()


class SiteJob(NamedTuple):
    """What the batches of a run among people share."""

    bundle: Path
    site: Site
    changes: Changes = Changes()
    deadline: float = math.inf  # on the wall clock


def drive_batch(job: SiteJob, batch: tuple[int, Legs]) -> Sequence[LegLog]:
    """Drive these legs through nodes of their own: all, or at least one if time is up. The number seeds the noise."""
    number, legs = batch
    site = dataclasses.replace(job.site, seed=[*job.site.seed, number])
    kind = functools.partial(SimulationNode, scenario=Scenario(legs.count, site, legs, job.changes))
    with Composition() as composition:
        simulation = composition.add(kind, bundle=str(job.bundle))
        composition.add_robot_nodes(job.bundle, int(np.random.default_rng(site.seed).integers(2**31)), min_range=0.0)
        simulation.simulator.on_silence(math.inf)  # its first frame went out before anyone listened
        for done in _spin(composition, simulation, job.bundle):
            if done == legs.count or time.time() > job.deadline:
                break
        return simulation.simulator.record.logs


def _spin(composition: Composition, simulation: SimulationNode, bundle: Path) -> Iterator[int]:
    """Until the run has ended. Gives the number of legs done whenever it grows."""
    done = 0
    while simulation.exit_code is None:
        composition.executor.spin_once(timeout_sec=0.1)
        if simulation.simulator.legs_done > done:
            yield (done := simulation.simulator.legs_done)
    if simulation.verdict is None:
        raise InputError(f"{bundle}: {simulation.failure}")


class DecisionClient:
    """Asks the nodes of a composition for a decision on one observation at a time, as a camera and a robot would."""

    def __init__(self, composition: Composition, bundle: Path, *, seed: int) -> None:
        self._policy, self._executor = Bundle.load(bundle).policy, composition.executor
        self._controller = composition.add_decision_chain(bundle, seed, data_timeout=_TIMEOUT_SECONDS)
        # Observations lie far enough apart that the last action is no longer held, and the last state is stale.
        self._gap = round((max(action.hold for action in self._policy.actions.values()) + 2 * _TIMEOUT_SECONDS) * 1e9)
        self._count = 0
        self._heard: list[Decision] = []
        node = composition.add_plain("client")
        node.create_subscription(
            DiagnosticArray, "decision", lambda message: self._heard.append(messages.decision_from(message)), RELIABLE
        )
        self._clock = node.create_publisher(Clock, "/clock", RELIABLE)
        self._camera = node.create_publisher(Image, "observation", RELIABLE)
        self._state = node.create_publisher(JointState, "state", RELIABLE)

    def restart(self) -> None:
        """Begin a new episode."""
        self._controller.supervisor.reset_memory()

    def decide(self, observation: Array, state: Sequence[int] = ()) -> Decision:
        """`state` is ẑ. The messages are repeated until the nodes have found each other."""
        self._count += 1
        readings, due, began = self._readings(state), self._count * self._gap, time.monotonic()
        while (sent := time.monotonic()) - began < _TIMEOUT_SECONDS:
            self._heard.clear()
            stamp = due + round((sent - began) * 1e6)
            self._clock.publish(Clock(clock=messages.time_message(stamp)))
            header = messages.header(stamp, "")
            self._state.publish(JointState(header=header, name=list(readings), position=list(readings.values())))
            self._camera.publish(messages.observation_message(observation, stamp))
            while time.monotonic() - sent < 0.5:
                self._executor.spin_once(timeout_sec=0.1)
                for decision in self._heard:
                    if decision.stamp >= due and (not decision.fault or decision.cause is Cause.NOT_IN_TABLE):
                        return decision
        raise InputError(f"input {self._count} got no decision: {self._heard[-1].fault if self._heard else 'silence'}")

    def _readings(self, state: Sequence[int]) -> dict[str, float]:
        readings = {}
        for name, value in zip(self._policy.state_names, state, strict=True):
            bins = self._policy.bins.get(name)
            if bins and value not in bins.values:
                raise InputError(f"the model decides at {name}={value}, which no bin of {bins.source} gives")
            readings[bins.source if bins else name] = bins.example(value) if bins else float(value)
        return readings


def replay(bundle: Path, observations: Iterable[Array], *, seed: int, state: Sequence[int] = ()) -> Iterator[Decision]:
    """Send each observation through the nodes as an encounter of its own, and give the decision on it."""
    with Composition() as composition:
        client = DecisionClient(composition, bundle, seed=seed)
        for observation in observations:
            client.restart()
            yield client.decide(observation, state)
