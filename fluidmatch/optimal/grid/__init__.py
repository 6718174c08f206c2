"""The grid engine: a bracket for few worker types, at any lifetime."""
