"""Any system that is not simulated here: a sorter, a driver, or a robot of one's own."""
