"""The sections of a study, a file for each subject."""
