"""The policy table, the supervisor that draws from it, and the gate. Nothing here needs ROS."""
