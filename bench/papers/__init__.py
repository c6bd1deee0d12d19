"""The papers' experiments, described in configs/."""
