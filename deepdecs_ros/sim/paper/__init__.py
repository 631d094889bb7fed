"""The paper's world: one other agent on each leg."""
