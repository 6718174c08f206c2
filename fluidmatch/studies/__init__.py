"""The optimum along a range: regret curves, varied numbers, frontiers and projections."""
