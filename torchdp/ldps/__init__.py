"""Local density peaks searching (Li, Qiao and Zhang 2016): seeds from peaks, then a partition."""

from torchdp.ldps.methods import LDPSResult, ldps_means, ldps_medoids
from torchdp.ldps.seeds import LDPSSeeds, ldps_seeds

__all__ = ["LDPSResult", "LDPSSeeds", "ldps_means", "ldps_medoids", "ldps_seeds"]
