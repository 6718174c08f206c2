"""A published value from another field: the Tiger POMDP of Kaelbling, Littman and Cassandra.

The tiger's side is the worker's type. Listening is a job whose two grades are what is heard, and
each door is a job after which she quits. A discount of 0.95 is a geometric life of mean 20. Opening
a door starts the game again, so its grade also carries the discounted value of a whole game.
"""

import fluidmatch as fm

PUBLISHED = 19.371368
DISCOUNT, MEAN = 0.95, 20


def game(value_after):
    """Proven bounds on the value of a game, if the next one is worth so much."""
    grades = [-1, -1, -100 + DISCOUNT * value_after, 10 + DISCOUNT * value_after]
    eaten, safe = [0, 0, 1, 0], [0, 0, 0, 1]
    chances = [[[0.85, 0.15, 0, 0], eaten, safe], [[0.15, 0.85, 0, 0], safe, eaten]]
    market = fm.Market.graded(chances, grades, [0.5, 0.5], [2, 2, 2])
    life = fm.Lifetime.geometric(MEAN).with_quit([0, 0, 1, 1])
    best = fm.solve(market, life, tolerance=1e-8, effort=0.05)
    return MEAN * best.value, MEAN * best.upper_bound


def test_the_fixed_point_is_the_published_value():
    # Near it one policy stays best, so the map is linear, and the secant method ends at once.
    first, second = game(19)[0], game(20)[0]
    value = 19 + (first - 19) / (1 - (second - first))
    low, high = game(value)
    assert abs(value - PUBLISHED) < 5e-7
    assert value - 1e-9 <= low <= high <= value + 1e-5
