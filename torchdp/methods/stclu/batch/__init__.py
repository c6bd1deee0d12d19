"""`stclu_batch`: many small sets in one dense computation."""
