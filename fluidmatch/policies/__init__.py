"""The paper's fluid policies: DEEM, learn-then-exploit, and bandit rules at fixed prices."""
