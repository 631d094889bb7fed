"""People and furniture from the scans of a 2D lidar, for many independent scenes at once.

A scan is cut into pieces (`pieces`). Earlier scans say which of those have always been there (`history`). The others
are legs, which are shared out among tracks (`follower`), and a track that gets somewhere is a person. Of all the rest,
only what the robot would hit matters (`obstacles`).
"""
