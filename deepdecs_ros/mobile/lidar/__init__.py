"""A 2D lidar, for many independent scenes at once.

`driver` decodes a message, and `scan` cuts it into pieces. `survey` gives the free space. Earlier scans say which
pieces are static (`history`); the others are tracked as people (`tracker`) or as moving objects (`objects`).
"""
