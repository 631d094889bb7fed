"""Each world's part in a study: its keys, starter, data, validation and report sections."""
