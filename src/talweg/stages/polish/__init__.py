"""Methods that descend from a start to the bottom of its valley."""
