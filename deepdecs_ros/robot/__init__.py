"""The robot: its pose, its motion, the way ahead, and what its sensor can see."""
