"""What only a format 2 bundle needs on the robot. It goes or waits, and assumes instant brakes and a full view."""
