"""A measured model is a model with its requirements and its evidence, from which controllers are found and picked."""
