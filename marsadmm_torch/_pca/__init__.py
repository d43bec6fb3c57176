"""The parts of OrthogonalSparsePCA: reading the data, and driving the optimizer."""
