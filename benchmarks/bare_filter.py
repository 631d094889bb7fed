"""The least that a safety filter in rclpy can do: it takes scans and odometry, and passes each command on."""

import sys

import rclpy
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import LaserScan

from deepdecs_ros.nodes.executor import PromptExecutor

EXECUTORS = {"rclpy": SingleThreadedExecutor, "ours": PromptExecutor}

if __name__ == "__main__":
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node, executor = rclpy.create_node(f"bare_filter_{sys.argv[1]}"), EXECUTORS[sys.argv[1]]()
    node.create_subscription(LaserScan, "scan", lambda _: None, qos_profile_sensor_data)
    node.create_subscription(Odometry, "odom", lambda _: None, qos_profile_sensor_data)
    output = node.create_publisher(Twist, "bare/cmd_vel", 10)
    node.create_subscription(Twist, "cmd_vel_in", output.publish, qos_profile_sensor_data)
    executor.add_node(node)
    executor.spin()
