"""Driving controllers through a world in bulk, and comparing what happens with the prediction."""
