"""Thin rclpy shells around perception, control and the simulation, one node a file."""
