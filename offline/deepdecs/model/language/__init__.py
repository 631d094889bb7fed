"""Reading PRISM text into plain data."""
