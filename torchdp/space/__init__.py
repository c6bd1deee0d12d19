"""What a distance is, and the tiles and memory budget in which distances are computed."""
