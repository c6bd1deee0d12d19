"""Local density peaks searching (Li, Qiao and Zhang 2016): seeds from peaks, then a partition."""
