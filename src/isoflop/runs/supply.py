"""What a log lacks, given by the user."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from isoflop.runs import roles
from isoflop.runs.assign import Assigned
from isoflop.units import parse_number


def typed(role: str, value: str | float, option: str) -> str | float | None:
    if role in roles.TEXT_ROLES and role != "seed":
        return roles.tidy_label(role, value, option)
    return parse_number(value, f"{option} {role}", whole=role in roles.COUNT_ROLES)


def set_values(part: Assigned, values: Mapping[str, str | float]) -> None:
    """`--set`: one value for every row, in place of what the source says."""
    for role, value in values.items():
        constant = typed(role, value, "--set")
        if isinstance(constant, str):
            part.frame[role] = pd.Categorical.from_codes(
                np.zeros(len(part.frame), np.int8), [constant]
            )
        else:
            part.frame[role] = constant
        part.origins[role] = [f"(set to {value})"]
