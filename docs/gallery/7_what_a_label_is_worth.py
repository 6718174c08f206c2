"""
What a credential is worth
==========================

Three in four vetted workers are experts, and only one in three of the others. A platform that sees
the credential starts with a better guess. That matters most in a short life, since in a long one
the outcomes soon say more than the credential does.
"""

import matplotlib.pyplot as plt

import fluidmatch as fm

labelled = fm.Market(
    payoff=[[0.9, 0.8], [0.9, 0.1], [0.9, 0.8], [0.9, 0.1]],
    mass=[0.3, 0.1, 0.2, 0.4],
    capacity=[0.6, 0.6],
    workers=["vetted expert", "vetted novice", "new expert", "new novice"],
    jobs=["easy", "hard"],
    groups=["vetted", "vetted", "new", "new"],
)
markets = {"with the credential": labelled, "without it": labelled.replaced(groups=None)}
lifetimes = [1, 2, 3, 5, 8, 12, 20, 30, 50]
optima = {name: [fm.solve(market, n) for n in lifetimes] for name, market in markets.items()}
print(optima["with the credential"][5].explain())

# %%
# The left panel shows the two optima, and the right one the difference between them.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for name, solutions in optima.items():
    left.plot(lifetimes, [best.value for best in solutions], "o-", label=name)
left.axhline(fm.solve_known_types(labelled).value, color="grey", ls="--", label="known types")
left.set(xscale="log", xlabel="lifetime N", ylabel="optimal payoff rate (exact)")
left.legend()

worth = [seen.value - unseen.value for seen, unseen in zip(*optima.values(), strict=True)]
right.plot(lifetimes, worth, "o-", color="black")
right.set(xscale="log", ylim=0, xlabel="lifetime N", ylabel="payoff rate that the credential adds")
plt.show()
