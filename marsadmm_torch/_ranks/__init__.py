"""Several processes: sharded parameters, replicas, and what crosses between them."""
