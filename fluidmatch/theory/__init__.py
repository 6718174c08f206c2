"""What follows from a market alone: V*, p*, the learning goals, C and Lemma A.6's paths."""
