"""All that is particular to a mobile robot, from its sensors to the network's input and its labels."""
