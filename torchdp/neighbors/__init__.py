"""Nearest neighbors in any space, and what is read off them."""
