"""What goes on the robot: perception, control, the simulation and the ROS 2 nodes around them."""

__version__ = "0.4.0"
