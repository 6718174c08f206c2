"""All that we use of cvxpy beyond its documented names. A new release may change any of these, so
pyproject.toml caps its version. Raise the cap once the tests pass."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones

__all__ = ["Atom", "Elementwise", "GeoMean", "Pnorm", "Power", "dims_to_solver_cones", "get_id"]


class WithPlainCones(CLARABEL):
    """Clarabel stalls on the generalised power cone, so cvxpy is to split that up."""

    SUPPORTED_CONSTRAINTS = [c for c in CLARABEL.SUPPORTED_CONSTRAINTS if c != cp.PowConeND]  # noqa: RUF012

    def name(self) -> str:
        """It may not be "CLARABEL", yet a perspective looks it up in capitals."""
        return "Clarabel"


def first_column(data: Any, variable: Any) -> int:
    """Where a variable starts, in the data of a cone program."""
    return int(data[cp.settings.PARAM_PROB].var_id_to_col[variable.id])


def objective_offset(inverse: Any) -> float:
    """The constant that a cone program leaves out of its objective."""
    return float(inverse[-1][cp.settings.OFFSET])


def exact_geo_mean(atom: Any) -> Any:
    """A geometric mean whose weights are not rounded. Its constructor has dropped those of 0."""
    exact = GeoMean.__new__(GeoMean)
    exact.__dict__.update(atom.copy().__dict__, approx_error=0.0)
    exact.w = tuple(float(weight / sum(atom.p)) for weight in atom.p)
    return exact
