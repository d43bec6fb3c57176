"""The method of multipliers, for exact gradients. `minimize` and `finalize` both run it."""
