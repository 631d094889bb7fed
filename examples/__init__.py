"""Programs that use the nodes as a robot builder would."""
