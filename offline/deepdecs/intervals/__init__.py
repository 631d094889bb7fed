"""Confidence intervals for a controller's values. docs/confidence.md gives the method."""
