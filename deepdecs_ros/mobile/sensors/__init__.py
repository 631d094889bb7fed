"""What a robot's sensor makes of recorded people, for a study. A file for each kind."""
