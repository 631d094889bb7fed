"""What DeepDECS adds to a model: roles, turn rules, augmentation and the controller's table."""
