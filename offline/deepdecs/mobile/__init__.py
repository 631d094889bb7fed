"""From a crowd to what a study needs of it: parts, examples for the network, and counts for the model."""
