"""The world's settings, tracking, features and labels. Recordings, the simulation and the robot all pass through here."""
