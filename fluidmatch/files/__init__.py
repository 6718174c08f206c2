"""Markets and policies, as files."""
