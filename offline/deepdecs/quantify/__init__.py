"""Measuring how the network errs (stage 1 of the paper), and fitting its verifiers."""
