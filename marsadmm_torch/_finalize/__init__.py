"""The point that a run has to offer: averaged, exactly structured and on its manifold."""
