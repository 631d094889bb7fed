"""Searching the controllers for the Pareto front, and Storm's re-check of it."""
