"""The model of section 3: a market, its lives and groups, and the checks of their arguments."""
