"""A study from start to end: tuning, the ladder, and the final check."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import product

from isoflop.accounting.shapes import FLOPS_PER_PARAM_TOKEN, Shape
from isoflop.laws.priors import TOKENS_PER_PARAM
from isoflop.messages.errors import InputError
from isoflop.messages.units import count, scientific
from isoflop.study.file.settings import Study
from isoflop.study.planning.adaptive import climb
from isoflop.study.planning.final_check import Counter, final_check
from isoflop.study.planning.ladder import geometric
from isoflop.study.planning.ledger import Ledger, Request
from isoflop.study.planning.requests import (
    check_corpus,
    fits_corpus,
    request_for,
    request_rung,
    study_shapes,
    suits,
    why_unsuited,
)
from isoflop.study.planning.tuning import tune

MAX_POINTS = 200_000
MIN_PRECISION_BUDGETS = 5


class _Spent(Exception):
    pass


def go_through(ledger: Ledger, counted: Counter) -> None:
    """Ask for everything that can be decided now. Raises `NotYet` where results are needed."""
    shapes = list(map(counted, study_shapes(ledger.study, ledger.corpus)))
    study = tune(ledger, shapes) if ledger.study.tuning else ledger.study
    ratios = sorted(set(study.budgets.tokens_per_param))
    lengths = ratios or _budgets(study, shapes)
    if len(shapes) * len(lengths) * len(study.seeds) > MAX_POINTS:
        raise InputError(
            f"The grid of sizes, budgets and seeds exceeds {MAX_POINTS:,} points. Thin it out."
        )
    if ratios:
        rungs = product(shapes, ratios, study.seeds)
        ledger.ask([request_rung(study, ledger.corpus, *rung) for rung in rungs])
    else:
        _isoflop_grid(ledger, study, shapes, lengths)
    if study.check:
        final_check(ledger, study, shapes[-1], counted)


def _isoflop_grid(ledger: Ledger, study: Study, shapes: list[Shape], budgets: list[float]) -> None:
    @cache
    def suitable(flops: float) -> dict[float, list[Request]]:
        """For each size that suits the budget, a request for each seed."""
        requests = {
            float(shape.size(study.models.size_convention)): [
                request_for(study, ledger.corpus, shape, flops, seed)
                for seed in dict.fromkeys(study.seeds)
            ]
            for shape in shapes
        }
        return {size: seeds for size, seeds in requests.items() if suits(study, seeds[0])}

    if not any(map(suitable, budgets)):
        size = shapes[0].size()
        raise InputError(
            "No size suits any budget: each pair is outside the window of tokens per parameter, "
            f"or has too few steps. A size N suits budgets near 120·N², which for {count(size)} "
            f"parameters is {scientific(120 * size**2)} FLOPs."
        )
    if study.budgets.is_adaptive:
        with suppress(_Spent):
            _adaptive_ladder(ledger, budgets, suitable)
    else:
        grid = [
            request for flops in budgets for seeds in suitable(flops).values() for request in seeds
        ]
        ledger.ask(sorted(grid, key=lambda request: request.run.shape.size()))
        ledger.unused_budgets = [flops for flops in budgets if not suitable(flops)]
    if all(request.stage != "ladder" for request in ledger.requests):
        raise InputError(
            "No run fits the corpus and the window of tokens per parameter. Add text, or lower "
            "the budgets."
        )
    ledger.dropped = _dropped(ledger, study, shapes, budgets)


def _dropped(
    ledger: Ledger, study: Study, shapes: list[Shape], budgets: list[float]
) -> dict[Shape, str]:
    trained = {request.run.shape for request in ledger.requests if request.stage == "ladder"}
    convention = study.models.size_convention

    def reason(shape: Shape) -> str:
        requests = [request_for(study, ledger.corpus, shape, c, study.seeds[0]) for c in budgets]
        if not (suited := [request for request in requests if suits(study, request)]):
            return why_unsuited(study, requests)
        if any(other.size(convention) == shape.size(convention) for other in trained):
            return "another shape has the same size"
        if not any(fits_corpus(study, ledger.corpus, request) for request in suited):
            return f"it needs {count(suited[0].tokens)} tokens, more than the corpus gives"
        return "the adaptive ladder expects no optimum near it at the budgets that it reaches"

    return {shape: reason(shape) for shape in shapes if shape not in trained}


def _budgets(study: Study, shapes: list[Shape]) -> list[float]:
    grid = study.budgets
    if grid.flops:
        return sorted(set(grid.flops))
    # Without ends, from where the second size should be best to where the last but one should be.
    inner = (shapes[min(1, len(shapes) - 1)], shapes[max(len(shapes) - 2, 0)])
    low, high = (
        float(f"{FLOPS_PER_PARAM_TOKEN * TOKENS_PER_PARAM * shape.size() ** 2:.2g}")
        for shape in inner
    )
    first = grid.min_flops or min(low, grid.max_flops or low)
    return geometric(first, grid.max_flops or max(high, first), grid.ratio)


def _adaptive_ladder(
    ledger: Ledger, budgets: list[float], suitable: Callable[[float], dict[float, list[Request]]]
) -> None:
    study, limits = ledger.study, ledger.study.budgets
    if limits.max_flops or limits.flops:
        # A ladder that must reach its last budget fails now if the data cannot take it there.
        likely = math.sqrt(budgets[-1] / FLOPS_PER_PARAM_TOKEN / TOKENS_PER_PARAM)
        if top := suitable(budgets[-1]):
            check_corpus(
                study,
                ledger.corpus,
                top[min(top, key=lambda size: abs(math.log(size / likely)))][0],
            )

    def sizes_at(flops: float) -> list[float]:
        return sorted(
            size
            for size, seeds in suitable(flops).items()
            if fits_corpus(study, ledger.corpus, seeds[0])
        )

    def measure(flops: float, sizes: list[float]) -> list[float]:
        wanted = [request for size in sizes for request in suitable(flops)[size]]
        runs = {request.run for request in wanted}
        # A run passes the smaller budgets on its way, so their losses cost only a validation.
        on_the_way = [
            r
            for lower in budgets
            if lower < flops
            for seeds in suitable(lower).values()
            for r in seeds
            if r.run in runs
        ]
        _check_limits(ledger, [*wanted, *on_the_way], flops)
        losses = dict(
            zip([*wanted, *on_the_way], ledger.losses([*wanted, *on_the_way]), strict=True)
        )
        return [
            sum(losses[request] for request in suitable(flops)[size]) / len(study.seeds)
            for size in sizes
        ]

    for done, flops in enumerate(climb(budgets, sizes_at, measure, limits.bracket), start=1):
        if limits.exponent_precision and done >= MIN_PRECISION_BUDGETS and not ledger.imagine:
            with suppress(InputError):  # too few minima so far
                exponent = ledger.law("akima").exponent
                if exponent.high - exponent.low <= 2 * limits.exponent_precision:
                    ledger.notes.append(
                        f"The ladder ends at {scientific(flops)} FLOPs, where the exponent is "
                        "precise enough."
                    )
                    return


def _check_limits(ledger: Ledger, wanted: list[Request], flops: float) -> None:
    limits = ledger.study.budgets
    if not limits.total_flops and not limits.total_hours:
        return
    cost = sum(job.flops for job in ledger.jobs(*wanted))
    spent = sum(job.flops for job in ledger.jobs())
    seconds = sum(
        result.seconds
        for request in ledger.requests
        if request.stage != "noise" and (result := ledger.result(request))
    )
    hours = seconds / 3600 * cost / spent if spent else 0
    if cost > (limits.total_flops or math.inf) or hours > (limits.total_hours or math.inf):
        if all(request.stage != "ladder" for request in ledger.requests):
            raise InputError(
                f"The first budget, with any tuning, costs {scientific(cost)} FLOPs, which exceeds "
                "the total. Raise it, or lower budgets.min_flops."
            )
        ledger.notes.append(
            f"The ladder ends, since going on at {scientific(flops)} FLOPs would exceed the total."
        )
        raise _Spent
