"""Saved fits (docs/formats.md)."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from isoflop.analyses.fit.result import Fit
from isoflop.messages.errors import InputError
from isoflop.messages.keywords import checked
from isoflop.storage.encodings import decode
from isoflop.storage.files import check_replaceable, read_json, write_json

FORMAT = 3
MAX_BYTES = 2**28


@checked
def save_fit(fit: Fit | list[Fit], path: str | os.PathLike[str]) -> None:
    """Write a fit, or the list that `by` gives, with its draws, so that forecasts stay the same."""
    given = fit if isinstance(fit, list) else [fit]
    if not given or not all(isinstance(each, Fit) for each in given):
        raise InputError("Only what `isoflop.fit` returns can be saved. For others, use to_dict().")
    check_replaceable(Path(path), "a saved fit", is_saved_fit)
    from isoflop.storage import fit_schema  # pydantic is slow to import

    records = map(fit_schema.Fit.model_validate, given)
    fits = [record.model_dump(mode="json") for record in records]
    for entry in fits:
        if entry["forecaster"] == entry["law"]:
            del entry["forecaster"]
    write_json(Path(path), {"isoflop": "fit", "format": FORMAT, "fits": fits}, indent=None)


@checked
def load_fit(path: str | os.PathLike[str]) -> Any:
    """What `save_fit` or `isoflop fit --out` wrote: a fit, or a list if they have groups."""
    if not is_saved_fit(path) or Path(path).stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is not a saved fit. Make one with: isoflop fit RUNS --out FILE")
    stored = read_json(Path(path), FORMAT)
    from isoflop.api.restoring import restored

    try:
        with np.errstate(divide="raise", invalid="raise"):
            fits = [restored(entry, stored["format"]) for entry in stored["fits"]]
        for fit in fits:
            fit.to_dict()
        return fits if fits[0].group else fits[0]
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        reason = str(error).splitlines()[:2]
        raise InputError(
            f"{path} is a damaged fit ({' '.join(reason)}). Fit the runs again."
        ) from None


def is_saved_fit(source: object) -> bool:
    if not isinstance(source, str | os.PathLike) or not Path(source).is_file():
        return False
    with Path(source).open("rb") as file:
        head = decode(file.read(4096))
        file.seek(max(0, Path(source).stat().st_size - 4096))
        # Reformatting the file may have sorted the marker to its end.
        return bool(re.search(r'"isoflop":\s*"fit"', head + decode(file.read())))
