"""`deduplicate`: one row for each group of near-copies."""
