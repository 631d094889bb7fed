"""Simulated robots and pedestrians, and the verdict on a run. A deployed robot imports none of it."""
