"""What the density-peak methods share: the decision graph, and the tests on it."""
