"""`torchdp.stclu`. Start reading at `fit.fit`."""
