"""The lattice engine: exact induction over the counts of wins and losses."""
