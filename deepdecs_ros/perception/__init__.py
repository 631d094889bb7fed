"""The network and its verifiers. Quantification and the nodes both perceive through `Perceiver`."""
