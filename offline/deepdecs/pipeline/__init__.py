"""A study's stages, from data to report. Each is redone only when its inputs have changed."""
