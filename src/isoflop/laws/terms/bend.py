"""The bend of a study's smaller runs, which says nothing of larger ones.

Small runs are often under-tuned, and their handicap looks like the approach to a floor. This term
takes it up. It is free upwards but not downwards, so runs that bend less than the prior are
believed. It vanishes at the top and a little below, so the surface itself follows the largest runs.
"""

import numpy as np

from isoflop.laws.engine.objective import Parameter, Values
from isoflop.laws.terms.term import Effect, Term

_UNIT, _SPAN = 0.003, 2


def _effect(theta: Values, run: Values) -> Effect:
    product = np.clip(run["log_product"], run["log_bottom"], run["log_top"])
    below = run["log_top"] - product
    return Effect(penalty=np.expm1(theta["bend"]) * (_UNIT / 2 * below * (below - _SPAN)))


BEND = Term("bend", {"log_bottom": 0, "log_top": 0}, {"bend": Parameter(0, 1, -6, 4)}, _effect)
