"""Problem (7)-(9): the polytope X^N, the fast engines, and the price search that they share."""
