"""The points engine: plans at sampled beliefs, and a proven bound, for a market of any size."""
