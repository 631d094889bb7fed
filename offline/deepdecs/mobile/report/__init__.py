"""What the report shows of a crowd."""
