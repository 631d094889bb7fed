"""Shadow mode on a bag: what the gate would have done on a recorded drive."""
