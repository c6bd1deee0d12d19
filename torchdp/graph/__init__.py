"""The k-NN graph as tensors: edge weights, contraction, votes and components."""
