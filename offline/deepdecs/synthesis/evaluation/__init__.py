"""Compiling a parametric chain into a fast evaluator of controllers."""
