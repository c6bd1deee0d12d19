"""Spatial and Mahalanobis depth, covariances, and depth similarity."""
