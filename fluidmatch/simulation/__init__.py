"""Section 7's market with whole workers and queues, and a live matcher on the same rules."""
