"""A robot among people who keep moving: a recorded or made-up crowd, the legs through it, and what happens."""
