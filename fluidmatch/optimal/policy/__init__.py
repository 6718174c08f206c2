"""What a solver returns: an engine's rule as a WHO policy in a market, and its archive."""
