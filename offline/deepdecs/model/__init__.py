"""Reading, checking and augmenting PRISM models. This is the only subpackage that touches stormpy."""
