"""Reading and writing markets, policies and logs."""
