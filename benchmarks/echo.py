"""A bare rclpy node: it answers an image with itself, and people or a scan with a `Twist`."""

import contextlib

import rclpy
from geometry_msgs.msg import PoseArray, Twist
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Image, LaserScan
from visualization_msgs.msg import MarkerArray

if __name__ == "__main__":
    # With rclpy's own handler, a node now and then takes SIGTERM and goes on waiting.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("echo")
    node.create_subscription(Image, "ping", node.create_publisher(Image, "pong", 10).publish, qos_profile_sensor_data)
    stops = node.create_publisher(Twist, "bare/cmd_vel", 10)
    for kind in (PoseArray, MarkerArray, LaserScan):
        node.create_subscription(
            kind, f"bare/{kind.__name__}", lambda _: stops.publish(Twist()), qos_profile_sensor_data
        )
    with contextlib.suppress(KeyboardInterrupt):
        rclpy.spin(node)
