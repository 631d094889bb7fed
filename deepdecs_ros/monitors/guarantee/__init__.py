"""Checking on the running system that the bundle's promises still hold. docs/monitor.md explains the method."""
