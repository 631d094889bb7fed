"""The bundle, the controller's table, the rules that keep it safe, and the drift test."""
