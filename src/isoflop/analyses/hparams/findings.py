"""What is said of a sweep, or of a study's own settings, beside their laws."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from isoflop.analyses.hparams.cells import MIN_VALUES, MOMENTUM, Key, Trials
from isoflop.analyses.hparams.optimum import MIN_NEAR_BEST, NEAR_BEST
from isoflop.analyses.hparams.records import SETTINGS, cell_in_words, in_words
from isoflop.analyses.hparams.regression import Design
from isoflop.analyses.hparams.selection import Selection
from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, integer, percent, plural
from isoflop.points.varying import changes, setting_columns
from isoflop.runs.table import codes

FROM_SWEEP = "the sweep"
FROM_STUDY = "what the study used, which is no evidence of an optimum"
MAX_LISTED = 8


def no_sweep() -> str:
    return (
        f"no size has runs of one length with {MIN_VALUES} values of a rate, a batch size or "
        "another setting, so this is no sweep. Add runs, or name the column of the rate with "
        f"{option('column', {'lr': 'NAME'})}."
    )


def no_trend(setting: str) -> str:
    return f"The study's {SETTINGS[setting]}s show no law in size and tokens, so none is given."


def rule_in_words(chosen: Selection) -> str:
    rule, interpolated = chosen.rule, "the minimum of an Akima interpolation"
    if chosen.optima["lr"] and chosen.optima["batch"]:
        interpolated += " over the rate and then the batch size"
    if not rule.centred:
        return f"Each optimum is {interpolated}."
    return (
        "Each optimum is the geometric mean of the settings within "
        f"{percent(NEAR_BEST, 2)} of the best loss; a sharp one, with fewer than "
        f"{MIN_NEAR_BEST} such settings and not on an edge, is {interpolated}."
    )


def _sizes(keys: list[Key], trials: Trials) -> str:
    if trials.size == "width":
        return f"width {listing(dict.fromkeys(integer(size) for size, _ in keys))}"
    return listing(dict.fromkeys(count(size) for size, _ in keys)) if trials.size else "this size"


def _cells(keys: list[Key], trials: Trials) -> str:
    lengths: dict[float, list[float]] = {}
    for size, tokens in keys:
        lengths.setdefault(size, []).extend([tokens] if "tokens" in trials.stated else [])
    texts = [cell_in_words(trials.size, size, own) for size, own in lengths.items()]
    return "; ".join(texts[:MAX_LISTED]) + ("; ..." if texts[MAX_LISTED:] else "")


def no_law(chosen: Selection, trials: Trials) -> str:
    inner = [key for key in chosen.in_window if not chosen.tuned[key].one_sided]
    remedy = "Add a size."
    if edges := [key for key in chosen.in_window if key not in inner]:
        remedy = f"Widen the sweep at {_sizes(edges, trials)}."
    elif len(chosen.in_window) < len(chosen.cells):
        remedy = f"Let more sizes in with {option('min_params')} or {option('max_params')}."
    found = plural(len({params for params, _ in inner}), "size")
    return f"{found} with an inner optimum, and a law needs 2. {remedy}"


def remarks(chosen: Selection, trials: Trials) -> Iterator[str]:
    if not trials.size:
        yield "The table states no size or width, so all runs count as one model."
    if not Design.of(chosen.in_window).gives_a_law:
        yield "A law needs sizes or lengths that differ more."
        return
    design = Design.of(chosen.used)
    if trials.size and design.gives_a_law and not design.in_params:
        one = len({size for size, _ in chosen.used}) == 1
        cause = "One size was swept" if one else "The sizes hardly vary"
        yield f"{cause}, so the laws say nothing of N."
    if "tokens" in trials.stated and not design.in_tokens:
        yield "The sweep does not vary D apart from N, so the laws are for its lengths."
    for name, law in chosen.laws.items():
        sides, words = list(chosen.sides(name).values()), in_words(name)
        ends = [
            f"the {end} tried in {sides.count(side)}"
            for side, end in ((1, "highest"), (-1, "lowest"))
            if side in sides
        ]
        on_edge = f"Of {len(sides)} (N, D) pairs, the best {words} is {' and '.join(ends)}"
        if law and ends:
            yield f"{on_edge}: its law gives the best that was tried, not an optimum."
        elif ends:
            yield f"{on_edge}, so it has no law."
        elif name in SETTINGS and name in trials.stated and not law:
            yield f"The {words} was not swept at two sizes or lengths, so it has no law."
        elif MOMENTUM.search(name):
            yield f"A power law does not suit {words}, so its best values are those tried."
        elif name not in SETTINGS and not law:
            yield f"The {words} has a positive optimum at too few sizes for a law."


def warnings(chosen: Selection, trials: Trials) -> Iterator[Finding]:
    if name := trials.mixed_by():
        message = f"The runs hold a sweep for each '{name}', and these are mixed in one answer."
        remedy = f"Keep them apart with {option('by', name)}."
        yield Finding("mixed-sweeps", "warning", message, remedy=remedy)
    yield from _unswept(trials, name)
    edges = [
        key
        for key in chosen.cells
        for name in SETTINGS
        if key in chosen.optima[name] and not chosen.optima[name][key].bracketed
    ]
    has_law = any(chosen.laws.values())
    if edges:
        unit = " parameters" * (trials.size == "params")
        message = (
            f"At {_sizes(edges, trials)}{unit} the best setting is near the edge of the sweep."
        )
        if chosen.rule.with_edges:
            message += (
                " Too few optima lie inside it, so those on the edge are used, and the intervals "
                "reach beyond them."
            )
        remedy = "Widen the sweep at those sizes."
        yield Finding("not-bracketed", "warning", message, remedy=remedy)
    yield from _left_out(chosen, trials, has_law)
    if has_law and len(chosen.used) < 3:
        message = "The laws rest on two optima, so their intervals hold loss noise alone."
        yield Finding("few-sizes", "warning", message, remedy="Sweep a third size or length.")


def _unswept(trials: Trials, mixed_by: str | None) -> Iterator[Finding]:
    """What differs from cell to cell without being swept, and within one without being recorded."""
    rows = trials.finals
    cell = codes(rows, ["size", "tokens"])
    cells = rows[~pd.Series(cell).duplicated().to_numpy()]
    for change in changes(cells) if trials.size == "params" and "tokens" in trials.stated else ():
        is_swept = rows[change.name].groupby(cell).nunique().max() > 1
        if change.is_step and not is_swept and change.name != mixed_by:
            bias = "The laws take the effect of that for an effect of scale."
            remedy = f"Keep the recipes apart with {option('by', change.name)}."
            yield Finding("recipe-differs", "warning", str(change), bias, remedy)
            break
    recorded = ["size", "tokens", "lr", "batch", "seed", *trials.others, *setting_columns(rows)]
    if lost := len(rows) - len(np.unique(codes(rows, recorded))):
        message = (
            f"Of runs with the same recorded settings the best is taken; {plural(lost, 'run')} "
            "lost to a better one."
        )
        yield Finding("best-setting", "info", message, remedy="If they are seeds, add that column.")


def _left_out(chosen: Selection, trials: Trials, has_law: bool) -> Iterator[Finding]:
    reasons = {
        "too few settings were tried": [key for key in trials.cells if key not in chosen.cells],
        "the best setting is on an edge": [
            key for key in chosen.in_window if has_law and key not in chosen.used
        ],
    }
    if left_out := sum(map(len, reasons.values())):
        cells = len(trials.cells)
        parts = [f"At {_cells(keys, trials)}, {why}." for why, keys in reasons.items() if keys]
        yield Finding(
            "cells-left-out",
            "warning" if 2 * left_out > cells else "info",
            " ".join([f"Left out {left_out} of {cells} cells.", *parts]),
            evidence={"cells": cells, "left_out": left_out},
        )
