"""The last stage: one larger run, whose forecast is written down before it trains."""

import math
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from isoflop.accounting.shapes import Shape, shape_near
from isoflop.analyses.fit.published import published_fit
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

    def path_of(request: Request) -> Path:
        return study.folder / "forecasts" / f"{request.run.id}-{request.step}.json"

    try:
        law = published_fit("hoffmann") if ledger.imagine else ledger.law("auto")
        if request := rung:
            forecast = law.predict(params=request.run.shape.size(convention), tokens=request.tokens)
        else:
            flops = factor * max(r.flops for r in ledger.requests if r.stage == "ladder")
            forecast = law.predict(flops)
            # A check whose forecast is written down stays, whatever a later release recommends.
            sizes = [
                forecast.params.value,
                *([] if ledger.imagine else _checked(study.folder, flops)),
            ]
            requests = [request_for(study, ledger.corpus, shape_of(n), flops, seed) for n in sizes]
            request = next((each for each in requests if path_of(each).exists()), requests[0])
    except InputError as error:
        ledger.notes.append(f"There is no final check, since there is no law: {error}")
        return
    request, path = request._replace(stage="check"), path_of(request)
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


def _checked(folder: Path, flops: float) -> list[float]:
    """The sizes that earlier forecasts recommended for this budget."""
    written = (read_json(path, layout.FORMAT) for path in sorted(folder.glob("forecasts/*.json")))
    return [f["params"]["value"] for f in written if math.isclose(f["flops"]["value"], flops)]
