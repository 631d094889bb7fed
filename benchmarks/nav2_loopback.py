"""The gate in a closed loop behind Nav2's controller server, velocity smoother and collision monitor.

The robot is Nav2's loopback simulator. It follows a corridor round a corner and through a door, in real time. That
simulator has no people, so their shins are drawn into its scans. This prints one line of JSON for each scene.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
import yaml
from ament_index_python import get_package_prefix
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped, Twist
from nav2_msgs.action import FollowPath
from nav_msgs.msg import Odometry
from nav_msgs.srv import GetMap
from rclpy.action import ActionClient
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import LaserScan
from tf2_ros import StaticTransformBroadcaster

from benchmarks.robots import Array
from benchmarks.robots.outside_robot import SHIN, shins_of

RESOLUTION, MAP_ORIGIN, MAP_SIZE = 0.05, -2 - 4j, 12 + 10j
#: Free space, as the opposite corners of rectangles: a corridor of 1.8 m, a side passage, a door of 0.9 m and a room.
FREE = (
    (-1 - 0.9j, 7.9 + 0.9j),
    (3 - 3j, 4.2 + 3j),
    (6.1 + 0j, 7.9 + 2.5j),
    (6.55 + 2j, 7.45 + 3j),
    (5 + 2.7j, 9 + 5.5j),
)
ROUTE = (0j, 6.3 + 0j, 7 + 0.7j, 7 + 4.2j)
TIME_LIMIT = 90.0
#: Where people are, given the seconds since the robot first passed x = 1 m; before that, negative.
SCENES: dict[str, Callable[[float], list[complex]]] = {
    "empty": lambda seconds: [],
    "crossing": lambda seconds: [complex(3.6, np.clip(0.6 * seconds - 2.6, -2.6, 2.6))],
    "walker": lambda seconds: [complex(min(2.2 + 0.25 * max(seconds, 0), 3.6), -np.clip(0.25 * seconds - 1.4, 0, 2.6))],
    "blocking": lambda seconds: [complex(3.6, -np.clip(seconds - 20, 0, 2.6))],
}


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", help="or `none`, for Nav2 alone")
    parser.add_argument("parameters", type=Path, help="nav2_bringup's nav2_params.yaml, for Jazzy")
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES))
    parser.add_argument("-p", action="append", default=[], metavar="NAME:=VALUE", help="for the controller server")
    return parser.parse_args()


def commands(given: argparse.Namespace, overrides: Path) -> Iterator[list[str]]:
    def nav2(package: str, name: str, *arguments: str) -> list[str]:
        files = ["--params-file", str(given.parameters), "--params-file", str(overrides)]
        return [f"{get_package_prefix(package)}/lib/{package}/{name}", "--ros-args", *files, *arguments]

    started = {"ros__parameters": {"autostart_node": True, "bond_heartbeat_period": 0.0}}
    scan = {"topic": "/scan", "data_type": "LaserScan", "marking": True, "clearing": True, "max_obstacle_height": 2.0}
    layer = {"plugin": "nav2_costmap_2d::ObstacleLayer", "observation_sources": "scan", "scan": scan}
    costmap = {"plugins": ["obstacle_layer", "inflation_layer"], "obstacle_layer": layer}
    content: dict[str, Any] = dict.fromkeys(("controller_server", "velocity_smoother", "collision_monitor"), started)
    content |= {"local_costmap/local_costmap": {"ros__parameters": costmap}}
    # The simulator loses the steps that fall due while it casts a scan, so they must be longer than that takes.
    content |= {"loopback_simulator": {"ros__parameters": {"update_duration": 0.1}}}
    overrides.write_text(yaml.safe_dump(json.loads(json.dumps(content))), encoding="utf-8")  # ROS reads no aliases

    settings = [word for setting in ("FollowPath.visualize:=false", *given.p) for word in ("-p", setting)]
    output = "cmd_vel" if given.bundle == "none" else "cmd_vel_in"
    yield nav2("nav2_loopback_sim", "loopback_simulator", "-r", "scan:=scan_of_walls")
    yield nav2("nav2_controller", "controller_server", "-r", "cmd_vel:=cmd_vel_nav", *settings)
    yield nav2("nav2_velocity_smoother", "velocity_smoother", "-r", "cmd_vel:=cmd_vel_nav")
    yield nav2("nav2_collision_monitor", "collision_monitor", "-r", f"cmd_vel:={output}")
    if given.bundle != "none":
        yield from ([f"deepdecs_{name}", "--ros-args", "-p", f"bundle:={given.bundle}"] for name in ("runtime", "gate"))


class Harness:
    """Serves the map, adds people to the scans, sends the path, and records the drive."""

    def __init__(self, scene: str) -> None:
        self.node, self._people = rclpy.create_node("harness"), SCENES[scene]
        self.place, self.heading, self.asked, self.clearance = 0j, 1 + 0j, 0.0, np.inf
        self.samples: list[tuple[float, float]] = []  # the asked and the driven speed
        self.states: Counter[str] = Counter()
        self._passed_at, self._scans = np.inf, 0
        node = self.node
        node.create_service(GetMap, "/map_server/map", self._on_map)
        node.create_subscription(LaserScan, "scan_of_walls", self._on_scan, qos_profile_sensor_data)
        node.create_subscription(Odometry, "odom", self._on_odometry, 1)
        node.create_subscription(Twist, "cmd_vel_smoothed", lambda twist: setattr(self, "asked", twist.linear.x), 1)
        node.create_subscription(DiagnosticArray, "gate_status", self._on_status, 10)
        self._scan = node.create_publisher(LaserScan, "scan", qos_profile_sensor_data)
        self._start = node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1)
        self._follow, self._frames = ActionClient(node, FollowPath, "follow_path"), StaticTransformBroadcaster(node)
        links = [TransformStamped(child_frame_id=frame) for frame in ("base_link", "base_scan")]
        for link in links:
            link.header.frame_id = "base_footprint"
        self._frames.sendTransform(links)

    def wait(self, done: Callable[[], object], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not done() and time.monotonic() < deadline:
            rclpy.spin_once(self.node, timeout_sec=0.05)
        return bool(done())

    def drive(self) -> dict[str, Any]:
        is_up = self.wait(lambda: self._start.get_subscription_count() and self._follow.server_is_ready(), 60)
        self.wait(lambda: False, 3)  # the simulator finds its lidar only before it has a pose
        self._start.publish(PoseWithCovarianceStamped())
        if not (is_up and self.wait(lambda: self._scans > 50, 60)):
            sys.exit("Nav2 did not start")
        goal = FollowPath.Goal()
        goal.path.header.frame_id = "map"
        for start, end in pairwise(ROUTE):
            yaw = np.angle(end - start)
            for point in np.linspace(start, end, round(abs(end - start) / RESOLUTION), endpoint=False).tolist():
                pose = PoseStamped(header=goal.path.header)
                pose.pose.position.x, pose.pose.position.y = point.real, point.imag
                pose.pose.orientation.z, pose.pose.orientation.w = np.sin(yaw / 2), np.cos(yaw / 2)
                goal.path.poses.append(pose)
        began, sent = time.monotonic(), self._follow.send_goal_async(goal)
        self.states.clear()
        if not (self.wait(sent.done, 10) and sent.result().accepted):
            sys.exit("the controller server did not take the path")
        result = sent.result().get_result_async()
        error = result.result().result.error_code if self.wait(result.done, TIME_LIMIT) else "time limit"
        asked, driven = np.abs(np.reshape(self.samples, (-1, 2))).T
        return {
            "error": error,
            "seconds": round(time.monotonic() - began, 1),
            "metres_left": round(abs(ROUTE[-1] - self.place), 2),
            "nearest_person": round(self.clearance, 2) if np.isfinite(self.clearance) else None,
            "mean_asked": round(asked.mean(), 3),
            "mean_driven": round(driven.mean(), 3),
            "gate_status": dict(self.states.most_common()),
        }

    def _on_map(self, _: object, response: Any) -> Any:
        info = response.map.info
        info.resolution, info.origin.position.x, info.origin.position.y = RESOLUTION, MAP_ORIGIN.real, MAP_ORIGIN.imag
        info.width, info.height = round(MAP_SIZE.real / RESOLUTION), round(MAP_SIZE.imag / RESOLUTION)
        cells = np.full((info.height, info.width), 100)
        for low, high in ((np.array(corners) - MAP_ORIGIN) / RESOLUTION for corners in FREE):
            cells[round(low.imag) : round(high.imag), round(low.real) : round(high.real)] = 0
        response.map.data = cells.ravel().tolist()
        return response

    def _on_scan(self, scan: LaserScan) -> None:
        now = time.monotonic()
        people, before = (np.array(self._people(now - self._passed_at - ago), dtype=complex) for ago in (0, 0.1))
        self.clearance = np.abs(people - self.place).min(initial=self.clearance)
        rays = np.exp(1j * (scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges)))) * self.heading
        along = (shins_of(people, (people - before) / 0.1, now) - self.place) / rays[:, None]
        hits: Array = along.real - np.sqrt(SHIN**2 - along.imag**2)
        scan.ranges = np.minimum(scan.ranges, np.where(hits > 0, hits, np.inf).min(axis=1, initial=np.inf)).tolist()
        self._scan.publish(scan)
        self._scans += 1

    def _on_odometry(self, odometry: Odometry) -> None:
        pose = odometry.pose.pose
        self.place = complex(pose.position.x, pose.position.y)
        self.heading = complex(pose.orientation.w, pose.orientation.z) ** 2
        self._passed_at = min(self._passed_at, time.monotonic() if self.place.real > 1 else np.inf)
        self.samples.append((self.asked, odometry.twist.twist.linear.x))

    def _on_status(self, message: DiagnosticArray) -> None:
        self.states[re.sub(r"\d[\d.]*", "#", message.status[0].message)] += 1


def main() -> None:
    given = options()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "71")
    for scene in given.scenes:
        with contextlib.ExitStack() as stack:
            rclpy.init()
            stack.callback(rclpy.shutdown)
            harness = Harness(scene)
            stack.callback(harness.node.destroy_node)
            for command in commands(given, Path(stack.enter_context(tempfile.TemporaryDirectory()), "overrides.yaml")):
                stack.callback(stack.enter_context(subprocess.Popen(command, stdout=sys.stderr)).terminate)
            print(json.dumps({"scene": scene} | harness.drive()), flush=True)


if __name__ == "__main__":
    np.seterr(invalid="ignore")
    main()
