"""The tree engine: the paper's LP (7)-(9), with a variable for each history and action."""
