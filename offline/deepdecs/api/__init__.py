"""The entry points behind the commands. They alone choose an application, and pass it down to the method."""
