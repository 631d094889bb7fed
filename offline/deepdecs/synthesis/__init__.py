"""The Pareto front of a parametric chain: compiled evaluation, search, and Storm's re-check."""
