"""The self-contained HTML report, with its figures as SVG and its numbers as CSV and JSON."""
