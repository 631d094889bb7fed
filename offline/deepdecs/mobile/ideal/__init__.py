"""A crowd study for the ideal robot, which stops dead and sees all round."""
