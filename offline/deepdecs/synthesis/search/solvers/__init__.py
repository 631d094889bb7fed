"""Solvers that use the chain's structure to find the optimum, or to bound it, without trying every controller."""
