"""With groups, X^N is the product of their polytopes, and each has its own oracle."""
