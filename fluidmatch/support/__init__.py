"""Plumbing that knows nothing of the model: errors, compilation, threads, progress, text."""
