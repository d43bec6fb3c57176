"""What makes the optimizer a good PyTorch citizen. No formulas live here."""
