"""Reading users' networks. No reader runs code from the file."""
