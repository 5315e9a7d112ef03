"""A run's configuration, in a file beside its results."""

import json
import re
import tomllib
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from isoflop.messages.errors import listing
from isoflop.messages.findings import Finding
from isoflop.messages.spelling import option
from isoflop.messages.units import readings
from isoflop.runs.readers.json_series import flat
from isoflop.runs.readers.log import Log
from isoflop.runs.readers.run_folders import is_one_run, run_path, without_ending
from isoflop.runs.vocabulary.losses import is_loss, kind_of
from isoflop.runs.vocabulary.roles import TEXT_ROLES, matches, unit_of, words
from isoflop.storage.encodings import decode

_NAME = re.compile(
    r"(?i)(?:(?P<run>.+?)[-_.])??(?:(?:run|model|train|training)[-_])?"
    r"(?:config|configuration|cfg|args|hparams|hyperparameters|params|settings)"
    r"\.(?:json|ya?ml|toml)"
)
HYDRA = Path(".hydra", "config.yaml")
_MAX_BYTES, _MAX_SETTINGS = 2**20, 1000
_YAML_LINE = re.compile(r"(?m)^( *)([\w.-]+):(?: +([^\n]*?))?(?: +#.*)?[ \r]*$")
# These describe a record, so a setting of such a name means something else.
_OF_RECORDS = {"run", "step", "state", "wall_time", "loss_kind", "loss_unit"}
_OF_SETTINGS = {"target", "goal", "threshold", "stop", "stopping", "clip", "factor", "alpha"}
_AMOUNTS, _LEAST_AMOUNT = {"params", "tokens", "flops", "flop_budget"}, 1000

Settings = dict[str, Any]


def read_config(path: Path) -> Settings | None:
    """The settings in a file that is named as a configuration and holds no results."""
    if not _NAME.fullmatch(path.name) or not path.is_file() or path.stat().st_size > _MAX_BYTES:
        return None
    parse = {".json": json.loads, ".toml": tomllib.loads}.get(path.suffix.lower(), _yaml)
    with suppress(ValueError, RecursionError):
        if isinstance(content := parse(decode(path.read_bytes())), dict):
            cells = flat(content)
            if len(cells) <= _MAX_SETTINGS and not any(map(_is_result, cells, cells.values())):
                return {
                    name: value
                    for name, value in cells.items()
                    if isinstance(value, str | int | float) and not is_loss(name)
                }
    return None


def _is_result(name: str, value: object) -> bool:
    if not _OF_SETTINGS.isdisjoint(words(name)):
        return False
    if isinstance(value, list):
        return any(isinstance(item, dict) and any(map(is_loss, item)) for item in value) or (
            is_loss(name) and any(isinstance(item, float) for item in value)
        )
    return is_loss(name) and isinstance(value, float) and (value > 1 or bool(kind_of(name)))


def _yaml(text: str) -> Settings:
    """The plain values, under their dotted paths."""
    settings: Settings = {}
    above: list[tuple[int, str]] = []
    for indent, key, value in _YAML_LINE.findall(text):
        above = [*(entry for entry in above if entry[0] < len(indent)), (len(indent), key)]
        if value and value[0] not in "#[{|>&*!$" and value not in ("null", "~"):
            name = ".".join(key for _, key in above).removesuffix(".value")
            settings[name] = value.strip("'\"")
            with suppress(ValueError):
                settings[name] = float(value)
    return settings


def add_configs(logs: list[Log], configs: dict[Path, Settings]) -> list[Path]:
    """Give each log its run's settings, and return the files that belong to no one run."""
    below: dict[Path, list[Log]] = defaultdict(list)
    for log in logs if configs else ():
        path = Path(log.source).absolute()
        for place in {without_ending(path), *path.parents}:
            below[place].append(log)
    used = []
    for path in sorted(configs, key=lambda path: -len(path.parts)):  # the nearest has its way
        name, folder = _NAME.fullmatch(path.name), path.absolute().parent
        folder = folder.parent if folder.name == HYDRA.parent.name else folder
        own = below[folder / name["run"] if name and name["run"] else folder]
        # Above several runs it holds defaults, which any of them may have overridden.
        if len({run_path(log.source) for log in own}) == 1 and all(map(is_one_run, own)):
            used.append(path)
            for log in own:
                log.frame = _with_settings(log.frame, configs[path])
    if used:
        message = f"What the results do not state is taken from {listing(used, 3)}."
        remedy = f"To override a value: {option('set')} or {option('join')}"
        logs[0].findings.append(Finding("config-read", "info", message, remedy=remedy))
    return [path for path in configs if path not in used]


def _with_settings(frame: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """A setting that must not take a role is kept as `configured_NAME`."""
    taken = _OF_RECORDS.union(role for name in frame for role, _ in matches(name))
    added = {
        name if _may_take_role(name, value, taken) else f"configured_{name}": value
        for name, value in settings.items()
        if name not in frame
    }
    added = {name: value for name, value in added.items() if name not in frame}
    return pd.concat([frame, pd.DataFrame(added, frame.index)], axis=1)


def _may_take_role(name: str, value: object, taken: set[str]) -> bool:
    if not (roles := dict(matches(name))):
        return True
    role, parts = next(iter(roles)), set(words(name))
    # A plain batch size is most often one device's, and the size of the data is not what was seen.
    is_doubtful = (role == "batch_size" and parts.isdisjoint({"global", "gbs", "gbsz"})) or (
        role == "tokens" and not parts.isdisjoint({"data", "dataset"})
    )
    if is_doubtful or not taken.isdisjoint(roles) or isinstance(value, bool):
        return False
    if role in TEXT_ROLES:
        return True
    number = max(readings(str(value)).values(), default=0) * unit_of(name, role)
    return number >= _LEAST_AMOUNT if role in _AMOUNTS else number > 0
