"""A study of any system that is not simulated here. Its data comes from files."""
