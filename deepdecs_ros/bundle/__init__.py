"""The bundle: its parts, its formats and their migrations."""
