"""The branch for up to three dimensions, where clusters may have any shape."""
