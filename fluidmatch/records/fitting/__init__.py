"""Estimating a market from a log, as a mixture of worker types."""
