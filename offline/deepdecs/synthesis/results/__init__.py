"""What a search is asked for, and what it gives: requirements, fronts, scores and files."""
