"""A robot among people that is late, brakes, and cannot see everyone. It drives on, slows down or stops."""
