"""Thin rclpy shells around perception, control and the simulation, one node a file."""

import os
import sys

# A node does one small product at a time, between which BLAS's threads would spin. They start as NumPy is imported.
if "numpy" not in sys.modules:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
