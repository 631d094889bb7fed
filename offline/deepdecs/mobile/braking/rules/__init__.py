"""The simple rules that a controller has to beat. They see through the same sensor and tracker as its network."""
