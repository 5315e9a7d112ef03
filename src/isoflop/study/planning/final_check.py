"""The last stage: one larger run, whose forecast is written down before it trains."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from isoflop.accounting.shapes import Shape, shape_near
from isoflop.analyses.fit.published import published_fit
from isoflop.analyses.fit.result import Fit
from isoflop.analyses.predict.result import Prediction
from isoflop.messages.errors import InputError
from isoflop.messages.units import count
from isoflop.runs.readers import study_layout as layout
from isoflop.storage.files import read_json, write_json
from isoflop.study.file.settings import Study
from isoflop.study.planning.ledger import Ledger, Request
from isoflop.study.planning.requests import fits_corpus, request_for, request_rung

Counter = Callable[[Shape], Shape]


def final_check(ledger: Ledger, study: Study, largest: Shape, counted: Counter) -> None:
    """A grid checks the model that its law recommends, and a fixed-ratio ladder a larger rung."""
    assert study.check
    factor, convention, seed = study.check.factor, study.models.size_convention, study.seeds[0]

    def shape_of(params: float) -> Shape:
        plain = Shape(**{name: value for name, value in asdict(largest).items() if name != "sizes"})
        # A user's model may be larger or smaller than the paper's of the same shape.
        target = params * plain.size(convention) / largest.size(convention)
        aspect_ratio = largest.width / largest.depth
        return counted(shape_near(target, plain, aspect_ratio=aspect_ratio, convention=convention))

    rung = None
    if ratios := study.budgets.tokens_per_param:
        # At a fixed ratio, FLOPs grow as the square of the size.
        shape = shape_of(math.sqrt(factor) * largest.size(convention))
        if shape.size(convention) <= largest.size(convention):
            raise InputError(
                f"With check.factor = {factor:g}, the final check's model is no larger than the "
                f"ladder's largest, {count(largest.size(convention))}. Raise the factor."
            )
        rung = request_rung(study, ledger.corpus, shape, max(ratios), seed)
    if not ledger.imagine:
        ledger.losses(list(ledger.requests))

    def checking(law: Fit) -> tuple[Prediction, Request, Path]:
        if request := rung:
            forecast = law.predict(params=request.run.shape.size(convention), tokens=request.tokens)
        else:
            flops = factor * max(r.flops for r in ledger.requests if r.stage == "ladder")
            forecast = law.predict(flops)
            request = request_for(
                study, ledger.corpus, shape_of(forecast.params.value), flops, seed
            )
        path = study.folder / "forecasts" / f"{request.run.id}-{request.step}.json"
        return forecast, request._replace(stage="check"), path

    try:
        forecast, request, path = checking(
            published_fit("hoffmann") if ledger.imagine else ledger.law("auto")
        )
    except InputError as error:
        ledger.notes.append(f"There is no final check, since there is no law: {error}")
        return
    if not ledger.imagine and not path.exists() and path.parent.exists():
        with suppress(InputError):
            # A study that wrote its forecast down with the paper's law keeps that check.
            if (earlier := checking(ledger.law("akima")))[2].exists():
                forecast, request, path = earlier
    if not fits_corpus(study, ledger.corpus, request):
        problem = (
            f"The final check needs {request.tokens:,} tokens, more than "
            "the corpus has. Lower check.factor, or raise corpus.max_epochs."
        )
        if ledger.imagine:
            raise InputError(problem)
        ledger.notes.append(problem)
        return
    written = {"format": layout.FORMAT, **forecast.to_dict()}
    if path.exists():
        written = read_json(path, layout.FORMAT)
    elif not ledger.imagine:
        write_json(path, written)
    ledger.extra_columns[request.run] = {
        f"forecast_{part}": value for part, value in written["loss"].items()
    }
    ledger.ask([request])
