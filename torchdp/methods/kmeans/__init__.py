"""k-means and k-medoids, and the methods that find k by splitting the clusters of k-means."""
