"""The nodes on a robot in ir-sim, whose planner steers round people, and whose people give way."""
