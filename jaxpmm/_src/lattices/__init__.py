"""Word lattices: their paths, rescoring, accuracies and confusion networks."""
