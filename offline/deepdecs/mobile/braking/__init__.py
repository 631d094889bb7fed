"""A crowd study for a robot that is late, brakes, and cannot see everyone."""
