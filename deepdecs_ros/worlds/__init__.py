"""The worlds that a controller can be made for, each with its observer, its simulation and its verdict."""
