"""Finding the runs in JSON: which keys name runs, which name series, and which hold settings."""

import re
from dataclasses import dataclass, field
from typing import Any

from isoflop.runs.readers import json_series
from isoflop.runs.readers.json_series import (
    BARE,
    Lists,
    MisalignedError,
    Record,
    Series,
    axis_of,
    flat,
    is_records,
)
from isoflop.runs.readers.limits import check_size
from isoflop.runs.vocabulary.losses import SETTINGS, is_general, is_loss, kind_of, loss_unit_of
from isoflop.runs.vocabulary.roles import matches, words

# Keys that arrange a file, and name nothing in it.
_CONTAINERS = {
    *("history", "log", "logs", "metrics", "scalars", "series", "curve", "curves", "stats"),
    *("data", "records", "rows", "results", "runs", "summary", "final", "evals", "points"),
}
_EARLIER = {"best", "min", "init", "initial", "first"}
_SIZE = re.compile(r"(?i)\d[kmb](?![a-z])")


@dataclass
class Search:
    """A search of one file for series of losses, and for those that go with them."""

    source: str
    stem: str
    by_name: bool = True
    """Whether losses are known by their names. If not, any series may hold them."""
    skipped: dict[str, None] = field(default_factory=dict)
    """The lists of losses that could not be placed."""
    unplaced: dict[str, None] = field(default_factory=dict)
    """The final validation losses that differ from the last of their curves."""

    def is_wanted(self, series: Series) -> bool:
        if self.by_name:
            return series.has_loss
        return any(
            axis_of(name) or (matches(name) and not _names_run(name)) for name in series.names
        )

    def series_in(self, value: Any, key: str = "", axes: Lists | None = None) -> list[Series]:
        if key.lower() in SETTINGS and isinstance(value, dict):
            return []
        if is_records(value):
            return self._in_records(value)
        if isinstance(value, list) and value:
            return [series] if (series := json_series.from_points(value, self.source)) else []
        if not isinstance(value, dict) or not value:
            return []
        try:
            return self._in_object(value, key, axes or {})
        except MisalignedError:
            # A single record can do without its lists.
            if _final_losses(flat(value)) or isinstance(value.get("step"), int):
                return []
            raise

    def row(self, cells: Record) -> Record:
        """A record on its own, without the lists that would be taken for its numbers."""
        lists = [name for name, cell in cells.items() if _is_misleading_list(name, cell)]
        if not lists or not _final_losses(cells):
            return cells
        self.skipped |= dict.fromkeys(name for name in lists if cells[name] and is_loss(name))
        return {name: cell for name, cell in cells.items() if name not in lists}

    def _in_records(self, records: list[Record]) -> list[Series]:
        """Each record is a measurement, a series under its tag, or a whole run."""
        rows, found = [], []
        check_size(self.source, len(records), len(records[0]))
        for number, record in enumerate(records, start=1):
            cells = flat(record)
            if list not in map(type, cells.values()):
                rows.append(cells)
                continue
            inside, tag = self.series_in(record), json_series.tag_of(record)
            curves = [series for series in inside if self.is_wanted(series)]
            has_final = _final_losses(cells)
            if tag and len(inside) == 1 and BARE in inside[0].names and not has_final:
                inside[0].settings = {}
                found += self._named({tag: inside})
            elif curves and (not has_final or _is_summary(cells, curves)):
                for series in _with_companions(curves, inside):
                    series.run = (f"#{number}", *series.run)
                    found.append(series)
            else:
                rows.append(self.row(cells))
        return [*([json_series.from_records(rows, self.source)] if rows else []), *found]

    def _in_object(self, node: Record, key: str, axes: Lists) -> list[Series]:
        if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
            return [json_series.from_rows(node["columns"], node["data"], self.source)]
        if all(map(_is_indexed, node.values())) and any(
            _is_cells(list(cells.values())) for cells in node.values()
        ):
            check_size(self.source, 1, len(node))
            return [json_series.from_indexed(node, self.source)]
        check_size(self.source, 1, sum(not isinstance(value, dict) for value in node.values()))
        lists = {name: value for name, value in node.items() if _is_cells(value)}
        own_axes = {name: cells for name, cells in lists.items() if axis_of(name)}
        children = {
            name: found
            for name, value in node.items()
            if name not in lists and (found := self.series_in(value, name, own_axes or axes))
        }
        found = self._named(children)
        has_losses = is_loss(key) or any(map(is_loss, lists))
        if lists and (has_losses or (own_axes and len(lists) > 1) or len(lists) == len(node) > 1):
            try:
                own, unfit = json_series.from_lists(
                    lists if own_axes or not has_losses else axes | lists, self.source
                )
            except MisalignedError:
                if has_losses or not key:
                    raise
                own, unfit = [], lists
            if (
                has_losses
                and not own[0].axes
                and all(map(is_loss, lists))
                and len(node) > len(lists)
            ):
                raise MisalignedError(
                    f"'{next(iter(lists))}' lists losses without their steps. Add a list 'step'."
                )
            # Lists of settings, like Adam's betas, may well be equally long.
            if has_losses or not key or own_axes:
                self.skipped |= dict.fromkeys(filter(is_loss, unfit))
                found += own
        unlisted = {
            name: value
            for name, value in node.items()
            if not isinstance(value, list)
            and not any(self.is_wanted(series) or series.axes for series in children.get(name, []))
        }
        if any(series.run for series in found):  # runs beside them may have their ends alone
            for name, value in list(unlisted.items()):
                cells = flat(value) if isinstance(value, dict) else {}
                if _final_losses(cells) and not _is_structure(name):
                    found.append(Series([self.row(cells)], list(cells), (name,)))
                    del unlisted[name]
        settings = flat(unlisted) if found else {}
        settings = {
            name: cell
            for name, cell in settings.items()
            # The `size` under `data` is not the model's.
            if not _is_misleading_list(name, cell) and name not in ("data.n", "data.size")
        }
        for series in found:
            series.settings = settings | series.settings
        return found

    def _named(self, children: dict[str, list[Series]]) -> list[Series]:
        """Give each key to the series under it, as the name of their run or of their columns."""
        wanted = {
            key: [series for series in found if self.is_wanted(series) and BARE not in series.names]
            for key, found in children.items()
        }
        runs = {key for key in children if wanted[key]}
        if len(runs) == 1:
            runs = {key for key in runs if _SIZE.search(key) and "step" in wanted[key][0].axes}
        if all(map(_is_structure, runs)):
            runs = set()
        bare = {key for key, found in children.items() if BARE in found[0].names}
        are_sizes = all(_SIZE.search(key) and not is_loss(key) for key in bare)
        if are_sizes or not (self.by_name or any(map(matches, bare))):
            runs |= {key for key in bare if not _is_structure(key)}
        for key, found in children.items():
            for series in found:
                if key in runs:
                    series.run = (key, *series.run)
                else:
                    _qualify(series, key, among_others=len(children) > 1)
        return [series for found in children.values() for series in found]

    def rows(self, found: list[Series]) -> list[Record]:
        """A row for each run and step, with the run's settings."""
        runs: dict[tuple[str, ...], list[Series]] = {}
        for series in found:
            runs.setdefault(series.run, []).append(series)
        rows = []
        for path, run in runs.items():
            if curves := list(filter(self.is_wanted, run)):
                rows += self._run_rows(path, curves, _with_companions(curves, run))
            elif not path and len(run) == 1 and "step" not in run[0].axes:
                # Runs that have no losses yet are listed with the others, and left out later.
                rows += [row for row in run[0].rows if any(map(_names_run, row))]
        return rows

    def _run_rows(
        self, path: tuple[str, ...], curves: list[Series], run: list[Series]
    ) -> list[Record]:
        rows = json_series.aligned(run)
        settings = {name: cell for series in run for name, cell in series.settings.items()}
        axes = {axis for series in run for axis in series.axes}
        # A summary repeats the last record, and its values hold for no other.
        covered = axes | {"step"} if axes else set()
        shared = {
            name: cell
            for name, cell in settings.items()
            if axis_of(name) not in covered and not _is_loss_cell(name, cell)
        }
        is_curve = "step" in axes
        if path and (
            not path[-1].startswith("#") or (is_curve and not any(map(_names_run, shared)))
        ):
            name = "/".join(path)
            shared["run"] = self.stem + name if name.startswith("#") else name
        if is_curve:
            last = rows[-1]
            for name, cell in _final_validations(settings, rows).items():
                if (logged := last.get(name)) is None:
                    last = last | {name: cell}
                elif isinstance(logged, float) and _differs(cell, logged):
                    self.unplaced[f"'{name}' of {cell:.5g}"] = None
            rows = [*rows[:-1], last]
        return [shared | row for row in rows] if shared else rows


def _final_validations(settings: Record, rows: list[Record]) -> Record:
    """A summary's validation losses that its curve lacks, under the curve's own names."""
    ends = {
        name: settings[name]
        for name in _final_losses(settings)
        if kind_of(name) == "val" and _EARLIER.isdisjoint(words(name))
    }
    names = {name for row in rows for name in row} if ends else set()
    if not (logged := [name for name in names if is_loss(name) and kind_of(name) == "val"]):
        return ends

    def measure(name: str) -> object:
        return (loss_unit_of(name), "test" in words(name)) if is_general(name) else name

    return {
        own: cell
        for own in logged
        for name, cell in ends.items()
        if measure(own) in (measure(name), name.partition(".")[2])
        and not any(row.get(own) == cell for row in rows)
    }


def _differs(summary: Any, logged: float) -> bool:
    """By more than a summary's rounding."""
    return isinstance(summary, float) and abs(summary - logged) > 1e-3 * abs(logged)


def _with_companions(curves: list[Series], found: list[Series]) -> list[Series]:
    """Curves, and the series along the same steps. Other lists describe layers, data sets, …"""
    axes = {axis for series in curves for axis in series.axes}
    chosen = set(map(id, curves))
    return [series for series in found if id(series) in chosen or axes & series.axes.keys()]


def _qualify(series: Series, key: str, *, among_others: bool) -> None:
    if BARE in series.names:
        if not set(words(key)) <= _CONTAINERS:
            series.rename({BARE: f"{key} (value)" if key in series.names else key})
        return
    measures = [name for name in series.names if not axis_of(name) and not matches(name)]
    if is_loss(key) and not series.has_loss:
        series.rename({name: f"{key}.{name}" for name in measures})
    elif among_others and kind_of(key):
        names = {*measures, *filter(is_loss, series.names)}
        series.rename({name: f"{key}.{name}" for name in names if not kind_of(name)})


def _is_structure(key: str) -> bool:
    return all(word in _CONTAINERS or kind_of(word) or is_loss(word) for word in words(key))


def _is_cells(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and {dict, list}.isdisjoint(map(type, value))


def _is_indexed(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(key.isdigit() for key in value)


def _names_run(name: str) -> bool:
    return any(role == "run" for role, _ in matches(name))


def _is_number(cell: Any) -> bool:
    return isinstance(cell, float) or cell == "nan"


def _is_loss_cell(name: str, cell: Any) -> bool:
    return (isinstance(cell, int) or _is_number(cell)) and is_loss(name)


def _final_losses(cells: Record) -> list[str]:
    return [
        name
        for name, cell in cells.items()
        if (_is_number(cell) or (isinstance(cell, int) and name.lower().endswith("loss")))
        and name.partition(".")[0] not in SETTINGS
        and is_loss(name)
    ]


def _is_summary(cells: Record, curves: list[Series]) -> bool:
    """Whether a run's own losses only repeat its curves. If not, they are its result."""
    logged = [
        row.get(name)
        for series in curves
        for name in filter(is_loss, series.names if series.axes else ())
        for row in series.rows
    ]
    return all(cells[name] in logged for name in _final_losses(cells))


def _is_misleading_list(name: str, cell: Any) -> bool:
    return isinstance(cell, list) and bool(is_loss(name) or matches(name))


def rows_of(
    content: Record | list[Any], source: str, stem: str, tag: str | None
) -> tuple[list[Record], Search]:
    """The rows of a file, and what was left out. `tag` names a series that the file does not."""
    search = Search(source, stem)
    if isinstance(content, list) and not is_records(content):
        tag = tag or "loss"  # as for TensorBoard's download in CSV
    found = _tagged(search.series_in(content), tag)
    if not any(series.has_loss for series in found):
        if isinstance(content, dict) and (not found or _final_losses(flat(content))):
            rows = list(map(search.row, _plain_records(content)))
            return rows, search
        if isinstance(content, list) and len(found) == 1:
            return found[0].rows, Search(source, stem)
        # The loss has a name that only the user knows, or this is a side table.
        search = Search(source, stem, by_name=False)
        found = _tagged(search.series_in(content), tag)
    return search.rows(found), search


def _tagged(found: list[Series], tag: str | None) -> list[Series]:
    for series in found:
        if BARE in series.names:
            series.rename({BARE: tag or series.value_name})
    return found


def _plain_records(content: Record, groups: tuple[str, ...] = ()) -> list[Record]:
    """One record, or one under each run's name, which may lie under the names of groups."""
    if not _is_keyed(content):
        return [flat(content)]
    rows, group = [], {"group": "/".join(groups)} if groups else {}
    for name, record in content.items():
        if _holds_runs(record):
            rows += _plain_records(record, (*groups, name))
        else:
            rows.append({"run": "/".join((*groups, name))} | group | flat(record))
    return rows


def _is_keyed(content: Record) -> bool:
    return is_records(list(content.values())) and not _is_one_run(content)


def _holds_runs(content: Record) -> bool:
    """Whether an entry has a loss and a size of its own, as those of data sets have not."""
    return _is_keyed(content) and any(
        any(map(is_loss, cells))
        and any("params" in dict(matches(n.rpartition(".")[2])) for n in cells)
        for cells in map(flat, content.values())
    )


def _is_one_run(content: Record) -> bool:
    return not SETTINGS.isdisjoint(content) or all(map(_is_structure, content))
