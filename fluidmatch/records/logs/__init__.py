"""Logs of who did which job and how it went, in the shapes that people keep them in."""
