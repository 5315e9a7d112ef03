"""A stand-in for the W&B server on loopback, which answers the real client's GraphQL queries."""

import base64
import csv
import json
import math
import os
import random
import re
import threading
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch

import pandas as pd

KEY = "0123456789abcdef" * 2 + "01234567"
PAGE_RUNS = 3
BATCH_TOKENS = 2**16


@dataclass
class Run:
    id: str
    config: dict
    rows: list
    name: str = ""
    state: str = "finished"
    group: str | None = None
    tags: tuple = ()
    summary: dict = field(default_factory=dict)
    withheld: tuple = ()
    """Steps that are counted, but never sent."""
    exported: bool = False
    """Whether its rows come as a Parquet file."""

    def node(self):
        summary = {key: value for row in self.rows for key, value in row.items()}
        keys = {"keys": {key: {} for key in summary}, "lastStep": summary.get("_step", -1)}
        return {
            "id": f"storage-{self.id}",
            "projectId": 1,
            "name": self.id,
            "displayName": self.name or self.id,
            "state": self.state,
            "group": self.group,
            "jobType": None,
            "tags": list(self.tags),
            "config": json.dumps({key: {"value": value} for key, value in self.config.items()}),
            "summaryMetrics": _encoded(summary | self.summary),
            "heartbeatAt": "2025-01-01T00:00:00",
            "historyLineCount": len(self.rows),
            "historyKeys": keys,
        }


def _encoded(row):
    return json.dumps({key: "NaN" if value != value else value for key, value in row.items()})


def true_loss(params, tokens):
    return 1.69 + 406.4 / params**0.34 + 410.7 / tokens**0.28


def ladder(runs, rows):
    """Runs at several ratios, which evaluate every tenth row and at their ends."""
    made = []
    for number in range(runs):
        params = round(2e7 * 30 ** (number / runs))
        every = math.ceil(params * (10, 20, 40)[number % 3] / BATCH_TOKENS / rows)
        history = []
        for row in range(1, rows + 1):
            loss = true_loss(params, tokens := row * every * BATCH_TOKENS)
            history.append({"_step": row * every, "tokens": tokens, "train/loss": loss + 0.05})
            if row % 10 == 0 or row == rows:
                history[-1]["val/loss"] = loss
        made.append(Run(f"id{number}", {"model": {"n_params": params}}, history, f"gpt-{params}"))
    return made


def export(runs, path):
    with path.open("w", newline="") as file:
        names = ["run", "state", "model.n_params", "_step", "tokens", "train/loss", "val/loss"]
        writer = csv.DictWriter(file, names)
        writer.writeheader()
        for run in runs:
            own = dict(zip(names, (run.name, run.state, run.config["model"]["n_params"])))  # noqa: B905
            writer.writerows(own | row for row in run.rows)
    return path


class Server(ThreadingHTTPServer):
    """Holds the project `team/ladder`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.hold([])

    def hold(self, runs, failing=0.0):
        self.runs = {run.id: run for run in runs}
        self.failing, self.rng = failing, random.Random(0)
        self.broken, self.unavailable = False, ()
        self.asked, self.failed = Counter(), Counter()

    @property
    def history_requests(self):
        return sum(count for name, count in self.asked.items() if "History" in name)

    def answer(self, operation, given):
        if operation == "Viewer":
            return {"viewer": {"id": "1", "entity": "team", "username": "someone"}}
        if "project" not in given:
            return {"serverInfo": {"features": []}}
        if (given["entity"], given["project"]) != ("team", "ladder"):
            return {"project": None}
        if operation == "Runs":
            return {"project": self._page(json.loads(given["filters"]), int(given["cursor"] or 0))}
        run = self.runs.get(given.get("name") or given.get("run") or given.get("runName"))
        return {"project": {"run": run and self._of_run(run, operation, given)}}

    def _page(self, filters, start):
        def has(run, name, wanted):
            return set(wanted["$in"]) & set(run.tags if name == "tags" else [getattr(run, name)])

        runs = [run for run in self.runs.values() if all(has(run, *f) for f in filters.items())]
        edges = [
            {"node": run.node(), "cursor": str(number)}
            for number, run in enumerate(runs[start : start + PAGE_RUNS], start + 1)
        ]
        more = {"hasNextPage": start + PAGE_RUNS < len(runs)}
        return {"runCount": len(runs), "runs": {"edges": edges, "pageInfo": more}}

    def _of_run(self, run, operation, given):
        if operation == "RunParquetHistory" and run.exported:
            return {"parquetHistory": {"parquetUrls": [f"{self.url}/{run.id}"], "liveData": []}}
        if operation == "RunParquetHistory":
            live = [{"_step": row["_step"]} for row in run.rows]
            return {"parquetHistory": {"parquetUrls": [], "liveData": live}}
        if operation == "HistoryPage":
            steps = range(given["minStep"], given["maxStep"])
            rows = [r for r in run.rows if r["_step"] in steps and r["_step"] not in run.withheld]
            # Asked for fewer rows than the range has, the server samples.
            every = math.ceil(len(rows) / given["pageSize"]) or 1
            return {"history": [_encoded(row) for row in rows[::every]]}
        return run.node()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked["export"] += 1
        self._send(200, pd.DataFrame(self.server.runs[self.path[1:]].rows).to_parquet())

    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        if self.path != "/graphql":
            return self._send(404, {})
        request = json.loads(body)
        operation = re.search(r"query (\w+)", request["query"])[1]
        server.asked[operation] += 1
        given = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic "))
        if given != f"api:{KEY}".encode():
            return self._send(401, {"errors": [{"message": f"bad key {given.decode()}"}]})
        if server.broken:
            return self._send(400, {"errors": [{"message": f"no service for {KEY}"}]})
        if operation in server.unavailable:
            return self._send(503, {"errors": [{"message": "try later"}]}, wait=1)
        if server.rng.random() < server.failing:
            server.failed[status := server.rng.choice((429, 503))] += 1
            return self._send(status, {"errors": [{"message": "try later"}]})
        self._send(200, {"data": server.answer(operation, request.get("variables") or {})})

    def _send(self, status, content, wait=0):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Retry-After", str(wait))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(scratch):
    """The server, and an environment in which the client knows no other, and no real key."""
    folders = ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "WANDB_DIR", "WANDB_CONFIG_DIR")
    folders += ("WANDB_CACHE_DIR", "WANDB_DATA_DIR")
    kept = {k: v for k, v in os.environ.items() if not re.search("(?i)^wandb|proxy$", k)}
    with Server() as server:
        own = dict.fromkeys(folders, str(scratch)) | {
            "NETRC": str(scratch / "netrc"),
            "WANDB_BASE_URL": server.url,
            "WANDB_API_KEY": KEY,
            "WANDB_ERROR_REPORTING": "false",
        }
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        with patch.dict(os.environ, kept | own, clear=True):
            import wandb

            try:
                yield server
            finally:
                wandb.teardown()
                server.shutdown()
