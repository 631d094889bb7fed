"""Drift and the guarantee, and the statistics that they share."""
