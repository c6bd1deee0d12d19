"""All that knows of ranks: collectives, sharded rows, and the stages that run across them."""
