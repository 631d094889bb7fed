"""Exploring a model's states once, for all values of its parameters."""
