"""The branch for many dimensions, where clusters are roughly convex."""
