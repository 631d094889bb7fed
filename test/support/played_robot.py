"""A robot with a planner and a people detector, played at wall-clock rates in a process of its own.

It imports nothing of the project, so it can disagree with it. A differential drive follows a circle, and moves only by
`cmd_vel`. Publish a name from `SCRIPTS` on `script` to change what happens; `report` tells how it went, as JSON.
"""

import argparse
import json
import math
import os
import random
import signal
import time
from collections import deque

import rclpy
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Pose, PoseArray, Twist
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock
from std_msgs.msg import String

SCRIPTS = ("calm", "crossing", "silent", "unknown frame", "NaN person", "NaN odom", "NaN command", "back", "forward")
PATH_RADIUS, WISHED_SPEED, PURSUIT_ANGLE = 4.0, 1.3, 0.25
ACCELERATION, COMMAND_TIMEOUT = 2.5, 0.5
#: x, y and yaw of the frame `laser` on the base.
LASER = (0.2, -0.1, 2.0)
NOISE, MISSED_PEOPLE, LOST_MESSAGES = 0.02, 0.1, 0.05
REACH, WALKING_SPEED, SECONDS_TO_MEETING = 0.6, 1.2, 2.5
BYSTANDERS = [(0.0, 0.0), (1.0, 0.5), (-0.5, -1.2), (6.5, 0.0), (0.0, -6.5)]
TICK_SECONDS, TICKS_PER_FRAME, TICKS_LATE = 0.02, 5, 4
JUMP_NANOSECONDS = 100 * 10**9


class PlayedRobot(Node):
    def __init__(self, own_clock, seed):
        super().__init__("played_robot")
        self.random, self.script = random.Random(seed), "calm"
        self.x, self.y, self.heading, self.speed, self.turn_rate = PATH_RADIUS, 0.0, math.pi / 2, 0.0, 0.0
        self.command, self.commanded_at = (0.0, 0.0), -math.inf
        self.crosser = None  # x, y, and the velocity's x and y
        self.has_hit = False  # that crosser
        self.counts = dict.fromkeys(("metres", "top_speed", "off_path", "crossings", "contacts", "stops"), 0)
        self.ticks, self.moved_at, self.clock_offset = 0, time.monotonic(), 0
        self.in_transit = deque()  # of (the tick at which it is due, a message)

        kinds = {"odom": Odometry, "people/poses": PoseArray, "cmd_vel_in": Twist, "report": String}
        kinds |= {"/clock": Clock} if own_clock else {}
        self.topics = {topic: self.create_publisher(kind, topic, 10) for topic, kind in kinds.items()}
        self.create_subscription(Twist, "cmd_vel", self.on_command, 10)
        self.create_subscription(String, "script", self.on_script, 10)
        self.create_timer(TICK_SECONDS, self.tick)

    def on_command(self, twist):
        self.counts["stops"] += bool(self.command[0] and not twist.linear.x)
        self.command, self.commanded_at = (twist.linear.x, twist.angular.z), time.monotonic()

    def on_script(self, message):
        assert message.data in SCRIPTS
        self.script = message.data
        self.clock_offset += {"back": -JUMP_NANOSECONDS, "forward": JUMP_NANOSECONDS}.get(self.script, 0)

    def tick(self):
        now, self.ticks = time.monotonic(), self.ticks + 1
        seconds, nanoseconds = divmod(time.time_ns() + self.clock_offset, 10**9)
        stamp = Time(sec=seconds, nanosec=nanoseconds)
        # On a busy machine a tick may be late, and the world moves on all the same.
        while self.moved_at < now:
            step = min(now - self.moved_at, TICK_SECONDS)
            self.moved_at += step
            self.move_robot(step)
            self.move_crosser(step)
        if self.ticks % 2 == 0:
            self.send_odometry(stamp)
        if self.ticks % TICKS_PER_FRAME == 0:
            self.detect(stamp)
            self.plan()
            report = {**self.counts, "speed": self.speed, "commanded": self.command[0], "script": self.script}
            self.topics["report"].publish(String(data=json.dumps(report)))
        while self.in_transit and self.in_transit[0][0] <= self.ticks:
            self.topics["people/poses"].publish(self.in_transit.popleft()[1])

    def move_robot(self, seconds):
        speed, self.turn_rate = self.command if self.moved_at - self.commanded_at < COMMAND_TIMEOUT else (0.0, 0.0)
        change = ACCELERATION * seconds
        self.speed = min(max(speed, self.speed - change), self.speed + change)
        self.heading += self.turn_rate * seconds
        self.x += self.speed * seconds * math.cos(self.heading)
        self.y += self.speed * seconds * math.sin(self.heading)
        self.counts["metres"] += self.speed * seconds
        self.counts["top_speed"] = max(self.counts["top_speed"], self.speed)
        self.counts["off_path"] = max(self.counts["off_path"], abs(math.hypot(self.x, self.y) - PATH_RADIUS))

    def move_crosser(self, seconds):
        """They walk in towards the centre, timed to meet a robot that keeps its speed. They never give way."""
        if self.crosser:
            x, y, vx, vy = self.crosser
            self.crosser = (x + vx * seconds, y + vy * seconds, vx, vy)
            # They walk on after a hit. If they vanished, no detection would ever show them within reach.
            if not self.has_hit and self.speed > 0 and math.hypot(x - self.x, y - self.y) < REACH:
                self.counts["contacts"] += 1
                self.has_hit = True
            if math.hypot(x, y) < PATH_RADIUS / 2:
                self.counts["crossings"] += 1
                self.crosser, self.has_hit = None, False
        elif self.script == "crossing" and self.speed == self.command[0] > 0:
            angle = math.atan2(self.y, self.x) + self.speed * SECONDS_TO_MEETING / PATH_RADIUS
            distance, cos, sin = PATH_RADIUS + WALKING_SPEED * SECONDS_TO_MEETING, math.cos(angle), math.sin(angle)
            self.crosser = (distance * cos, distance * sin, -WALKING_SPEED * cos, -WALKING_SPEED * sin)

    def send_odometry(self, stamp):
        if "/clock" in self.topics:
            self.topics["/clock"].publish(Clock(clock=stamp))
        message = Odometry(child_frame_id="base_link")
        message.header.stamp, message.header.frame_id = stamp, "odom"
        pose, twist = message.pose.pose, message.twist.twist
        pose.position.x, pose.position.y = math.nan if self.script == "NaN odom" else self.x, self.y
        pose.orientation.z, pose.orientation.w = math.sin(self.heading / 2), math.cos(self.heading / 2)
        twist.linear.x, twist.angular.z = self.speed, self.turn_rate
        self.topics["odom"].publish(message)

    def detect(self, stamp):
        if self.script == "silent" or self.random.random() < LOST_MESSAGES:
            return
        people = BYSTANDERS + ([self.crosser[:2]] if self.crosser else [])
        seen = [person for person in people if self.random.random() >= MISSED_PEOPLE]
        seen += [(math.nan, 1.0)] * (self.script == "NaN person")
        self.random.shuffle(seen)
        message = PoseArray()
        message.header.stamp = stamp
        message.header.frame_id = "sonar" if self.script == "unknown frame" else "laser"
        for person in seen:
            x, y = seen_from(LASER, *seen_from((self.x, self.y, self.heading), *person))
            pose = Pose()
            pose.position.x, pose.position.y = self.random.gauss(x, NOISE), self.random.gauss(y, NOISE)
            message.poses.append(pose)
        self.in_transit.append((self.ticks + TICKS_LATE, message))

    def plan(self):
        """Pure pursuit: the arc through a point a little further round the circle."""
        angle = math.atan2(self.y, self.x) + PURSUIT_ANGLE
        target = PATH_RADIUS * math.cos(angle), PATH_RADIUS * math.sin(angle)
        ahead, left = seen_from((self.x, self.y, self.heading), *target)
        wish = Twist()
        wish.linear.x = WISHED_SPEED
        wish.angular.z = math.nan if self.script == "NaN command" else WISHED_SPEED * 2 * left / (ahead**2 + left**2)
        self.topics["cmd_vel_in"].publish(wish)


def seen_from(frame, x, y):
    """A point in the frame that has the pose (x, y, yaw)."""
    dx, dy, cos, sin = x - frame[0], y - frame[1], math.cos(frame[2]), math.sin(frame[2])
    return dx * cos + dy * sin, dy * cos - dx * sin


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clock", action="store_true", help="publish /clock, for nodes that have use_sim_time")
    parser.add_argument("--seed", type=int, default=0)
    options, _ = parser.parse_known_args()
    interrupts = []
    signal.signal(signal.SIGINT, lambda *_: interrupts.append(True))
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    robot, executor = PlayedRobot(options.clock, options.seed), SingleThreadedExecutor()
    executor.add_node(robot)
    while not interrupts:
        executor.spin_once(timeout_sec=0.1)
    os._exit(0)  # destroying the DDS participant can hang while the nodes leave too


if __name__ == "__main__":
    main()
