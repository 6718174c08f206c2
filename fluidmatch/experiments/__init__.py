"""Computations that repeat a solve or a simulation: curves, views of X^N, and sweeps."""
