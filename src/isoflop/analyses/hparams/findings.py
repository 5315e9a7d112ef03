"""What is said of a sweep, or of a study's own settings, beside their laws."""

from collections.abc import Iterator

from isoflop.analyses.hparams.regression import Design
from isoflop.analyses.hparams.result import SETTINGS
from isoflop.analyses.hparams.selection import Rule, Selection
from isoflop.analyses.hparams.sweep import MIN_NEAR_BEST, MIN_TRIALS, NEAR_BEST, Key
from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import count, percent, plural

FROM_SWEEP = "the sweep"
FROM_STUDY = "what the study used, which is no evidence of an optimum"
NO_SWEEP = (
    f"no size has {MIN_TRIALS} runs of one length with different rates or batch sizes, so this is "
    "no sweep. Add runs."
)


def no_trend(setting: str) -> str:
    return f"The study's {SETTINGS[setting]}s show no law in size and tokens, so none is given."


def rule_in_words(rule: Rule) -> str:
    interpolated = "the minimum of an Akima interpolation over the rate and then the batch size"
    if not rule.centred:
        return f"Each optimum is {interpolated}."
    return (
        "Each optimum is the geometric mean of the settings within "
        f"{percent(NEAR_BEST, 2)} of the best loss; a sharp one, with fewer than "
        f"{MIN_NEAR_BEST} such settings and not on an edge, is {interpolated}."
    )


def _sizes(keys: list[Key]) -> str:
    return listing(dict.fromkeys(count(params) for params, _ in keys))


def no_law(chosen: Selection) -> str:
    inner = [key for key in chosen.in_window if not chosen.tuned[key].one_sided]
    remedy = "Add a size."
    if edges := [key for key in chosen.in_window if key not in inner]:
        remedy = f"Widen the sweep at {_sizes(edges)}."
    elif len(chosen.in_window) < len(chosen.cells):
        remedy = f"Let more sizes in with {option('min_params')} or {option('max_params')}."
    found = plural(len({params for params, _ in inner}), "size")
    return f"{found} with an inner optimum, and a law needs 2. {remedy}"


def remarks(chosen: Selection) -> Iterator[str]:
    design = Design.of(chosen.used)
    if not design.in_params:
        yield "One size was swept, so the laws say nothing of N."
    if not design.in_tokens:
        yield "The sweep does not vary D apart from N, so the laws are for its lengths."
    for name, words in SETTINGS.items():
        sides = list(chosen.sides(name).values())
        ends = [
            f"the {end} tried in {sides.count(side)}"
            for side, end in ((1, "highest"), (-1, "lowest"))
            if side in sides
        ]
        on_edge = f"Of {len(sides)} (N, D) pairs, the best {words} is {' and '.join(ends)}"
        if chosen.laws[name] and ends:
            yield f"{on_edge}: its law gives the best that was tried, not an optimum."
        elif ends:
            yield f"{on_edge}, so it has no law."
        elif not chosen.laws[name]:
            yield f"The {words} was not swept at two sizes or lengths, so it has no law."


def warnings(chosen: Selection) -> Iterator[Finding]:
    edges = [
        key
        for key, best in chosen.tuned.items()
        if (chosen.cells[key]["lr"].nunique() > 1 and not best.lr_bracketed)
        or (chosen.cells[key]["batch"].nunique() > 1 and not best.batch_bracketed)
    ]
    if edges:
        fate = (
            "Too few optima lie inside it, so those on the edge are used, and the intervals reach "
            "beyond them."
            if chosen.rule.with_edges
            else "One on the edge is left out."
        )
        message = f"At {_sizes(edges)} parameters the best setting is near the edge of the sweep."
        yield Finding(
            "not-bracketed",
            "warning",
            f"{message} {fate}",
            remedy="Widen the sweep at those sizes.",
        )
    if len(chosen.used) < 3:
        message = "The laws rest on two optima, so their intervals hold loss noise alone."
        yield Finding("few-sizes", "warning", message, remedy="Sweep a third size or length.")
