"""The world's settings, tracking, features and labels, for recordings, the simulation and the robot alike."""
