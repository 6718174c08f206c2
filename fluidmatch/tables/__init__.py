"""Bytes or a data frame to columns, and rows back to a file. Nothing here knows of markets."""
