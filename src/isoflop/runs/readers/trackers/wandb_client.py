"""All that is asked of W&B's own client, and its failures in our words."""

import io
import json
import os
import time
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from isoflop.messages.errors import InputError, TableError
from isoflop.messages.progress import counted
from isoflop.runs.readers.limits import check_size
from isoflop.runs.readers.trackers import values
from isoflop.runs.readers.trackers.address import Address

MAX_RUNS = 10_000
PAGE_ROWS = 1000
# The client retries rate limits and server errors itself, but a listing or an answer that takes
# longer than its timeout, or comes back short, is ours to ask for again.
PAUSES = (2.0, 20.0)
# The client gives a request for history no timeout, and would retry a failing server for hours.
HISTORY_SECONDS = 60
ENDED = ("finished", "crashed", "failed", "killed", "preempted")

Answer = TypeVar("Answer")


class UnreachableError(ConnectionError):
    """The server gave no usable answer, which is no fault of the call."""


class _SilenceError(UnreachableError):
    """The client has already retried for all the time that it was given."""


@dataclass
class Listed:
    """What the list of a project's runs says of one."""

    id: str
    name: str
    state: str
    config: dict[str, values.Setting]
    labels: dict[str, str]
    summary: dict[str, float]
    logged: list[str]
    """The keys of its history."""
    rows: int
    last_step: int
    heartbeat: str
    parent: str | None
    branch_step: float | None
    """Where it was forked or rewound."""

    @property
    def version(self) -> str:
        """Changes when the run is resumed or rewound."""
        return f"{self.state} {self.heartbeat} {self.rows} {self.last_step}"


def server_url() -> str:
    import wandb

    return (os.environ.get("WANDB_BASE_URL") or wandb.setup().settings.base_url).rstrip("/")


class Client:
    def __init__(self, address: Address, source: str) -> None:
        import wandb

        self.address, self.source = address, source
        self.key = os.environ.get("WANDB_API_KEY")
        self.runs: dict[str, Any] = {}
        self.configs: dict[str, str] = {}
        self.downloaded: set[str] = set()
        # On a terminal the client would ask for a missing key, and store it.
        with redirect_stderr(io.StringIO()):
            self.api = self._asked(lambda: wandb.Api({"entity": address.entity}), pauses=())
        self.key = self.api.api_key
        self._limit_waiting(max(HISTORY_SECONDS, wandb.env.get_http_timeout(0)))

    def _limit_waiting(self, seconds: float) -> None:
        """No public argument reaches the requests of a history."""
        service: Any = self.api._service_api
        send = service.send_api_request

        def limited(request: Any, timeout: float | None = None) -> Any:
            try:
                return send(request, timeout or seconds)
            except Exception as error:
                if timeout or not isinstance(error.__context__, TimeoutError):
                    raise
                raise _SilenceError(
                    f"{self.source}: {server_url()} sent no history for {seconds:g} s. Try again, "
                    "or raise WANDB_HTTP_TIMEOUT; the runs fetched so far are kept"
                ) from None

        service.send_api_request = limited

    def list_runs(self) -> list[Listed]:
        self.runs = self._asked(self._runs, PAUSES)
        return self._asked(lambda: [self._listed(run) for run in self.runs.values()], pauses=())

    def history(self, run: Listed, first_step: int = 0) -> pd.DataFrame:
        # A page is a range of steps, and some trainers count those in tokens.
        page = min(PAGE_ROWS * max(1, run.last_step // max(1, run.rows)), 2**31 - 1)
        place = f"{self.source}, run {run.name}"
        check_size(place, run.rows, len(run.logged) if not first_step else 1)

        def scan() -> pd.DataFrame:
            # The client would reuse an export however old, so only this call's own is trusted.
            is_fresh = run.id in self.downloaded
            self.downloaded.discard(run.id)
            # With `keys` only rows that hold all of them would come, and `history()` samples.
            rows = self.runs[run.id].scan_history(
                page_size=page, min_step=first_step, use_cache=is_fresh
            )
            frame = values.history(rows, place)
            reached = frame["_step"].max() if "_step" in frame else -1
            if run.state == "finished" and reached < run.last_step:
                raise UnreachableError(
                    f"the history of {run.name} stops before its last step, {run.last_step:,}"
                )
            self.downloaded.add(run.id)
            return frame

        return self._asked(scan, PAUSES) if run.rows or run.last_step >= 0 else pd.DataFrame()

    def _runs(self) -> dict[str, Any]:
        self.api.flush()
        if self.address.run:
            run = self.api.run(self.address.path)
            return {run.id: run}
        filters = {
            "tags" if name == "tag" else name: {"$in": wanted}
            for name, wanted in self.address.filters.items()
        }
        # Lazily, each run's configuration would cost a request of its own.
        pages, runs = self.api.runs(self.address.path, filters, lazy=False), {}
        if (total := len(pages)) > MAX_RUNS:
            raise TableError(
                f"{self.source} has {total:,} runs, and the limit is {MAX_RUNS:,}. "
                "Choose some with ?group=NAME or ?tag=NAME."
            )
        for done, run in enumerate(counted(pages, "Listing runs"), start=1):
            if done > MAX_RUNS:
                raise UnreachableError("the list of runs does not end")
            runs[run.id] = run
            if run.id not in self.configs:
                nodes = (edge["node"] for edge in pages.last_response["project"]["runs"]["edges"])
                self.configs |= {node["name"]: node["config"] for node in nodes}
        if len(runs) < len(pages):
            raise UnreachableError(f"it listed {len(runs):,} of {len(pages):,} runs")
        return runs

    def _listed(self, run: Any) -> Listed:
        place = f"{self.source}, run {run.name}"
        config = values.settings(run.config, place)
        keys = run.history_keys or {}
        branch = self._branch_point(run)
        labels = {"group": run.group, "job_type": run.job_type}
        return Listed(
            id=run.id,
            name=run.name or run.id,
            state=run.state,
            config={k: v for k, v in config.items() if not (self.key and self.key in str(v))},
            labels={name: label for name, label in labels.items() if label},
            summary=values.numbers(run.summary_metrics, place),
            logged=sorted(keys.get("keys") or ()),
            rows=run.history_line_count or 0,
            last_step=keys.get("lastStep", -1),
            heartbeat=str(run.heartbeat_at),
            parent=branch.get("run_id") if branch.get("run_id") != run.id else None,
            branch_step=branch.get("step"),
        )

    def _branch_point(self, run: Any) -> dict[str, Any]:
        # The client parses a listed run twice, and `rawconfig` loses `_wandb` the second time.
        sent = json.loads(self.configs.get(run.id) or "{}", strict=False)
        own = run.rawconfig.get("_wandb") or sent.get("_wandb", {}).get("value") or {}
        return own.get("branch_point") or {}

    def _asked(self, question: Callable[[], Answer], pauses: tuple[float, ...]) -> Answer:
        try:
            return question()
        except (InputError, _SilenceError):
            raise
        except Exception as error:  # the client's errors share no base
            failure = self._explained(error)
        if isinstance(failure, InputError) or not pauses:
            raise failure
        time.sleep(pauses[0])
        return self._asked(question, pauses[1:])

    def _explained(self, error: BaseException) -> Exception:
        import wandb

        said = " ".join((str(error).replace(self.key, "…") if self.key else str(error)).split())
        cause = error.__cause__ or error
        status = getattr(getattr(cause, "response", None), "http_status", 0)
        log_in = "Set WANDB_API_KEY, or run: wandb login"
        if isinstance(error, wandb.errors.UsageError):
            return InputError(f"{self.source} needs a W&B key, and none is set. {log_in}")
        is_malformed = isinstance(error, wandb.errors.AuthenticationError) and cause is error
        if status == 401 or is_malformed:
            return InputError(f"{self.source}: W&B does not accept the key. {log_in}")
        if status in (403, 404) or said.startswith("Could not find"):
            return InputError(
                f"{self.source}: W&B has no {'run' if self.address.run else 'project'} "
                f"{self.address.path} that this key may read. Take the names from its page's URL."
            )
        return UnreachableError(
            f"{self.source}: no usable answer from {server_url()} ({said:.200}). "
            "Try again; the runs fetched so far are kept"
        )
