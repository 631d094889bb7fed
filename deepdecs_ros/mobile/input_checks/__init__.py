"""Checks that odometry and detectors tell the truth. Each looks for a sign that healthy, noisy input never gives."""
