"""The LP that is kept between solves."""

import highspy
import numpy as np

from fluidmatch.theory.linear import GrowingLp


def test_a_fallback_of_highs_does_not_outlast_its_solve():
    lp = GrowingLp(np.zeros(1), np.ones(1))
    lp._set_options({"presolve": "off"})
    lp._set_options({})
    assert lp._solver.getOptions().presolve == highspy.Highs().getOptions().presolve
