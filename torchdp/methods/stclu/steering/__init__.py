"""What the caller knows: earlier labels, the classes of some rows, and links between rows."""
