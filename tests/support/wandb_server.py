"""A stand-in for the W&B service on the loopback address, with as much as the client asks for."""

import gzip
import json
import re
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "0" * 40


class Server(ThreadingHTTPServer):
    """Set `status` to answer every request with that error, or `refuses_runs` for new runs only."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status, self.refuses_runs = 200, False
        self.runs, self.views, self.exit_codes = {}, {}, defaultdict(list)
        self.history = defaultdict(dict)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def rows(self, run_id, name):
        return [row for _, row in sorted(self.history[run_id].items()) if name in row]

    def stream(self, run_id, body):
        if lines := body.get("files", {}).get("wandb-history.jsonl"):
            self.history[run_id] |= dict(
                enumerate(map(json.loads, lines["content"]), lines["offset"])
            )
        if body.get("complete"):
            self.exit_codes[run_id].append(body.get("exitcode"))
        return {}

    def graphql(self, query, variables):
        if "upsertBucket" in query:
            return self._upsert_run(variables)
        if "historyLineCount" in query:
            return {"model": {"id": "p", "name": "p", "bucket": self._resume(variables["name"])}}
        if "upsertView" in query:
            view = variables.get("id") or f"view{len(self.views)}"
            self.views[view] = {**variables, "id": view}
            return {"upsertView": {"view": self.views[view], "inserted": "id" not in variables}}
        if "allViews" in query:
            named = [view for view in self.views.values() if view["name"] == variables["viewName"]]
            return {"project": {"allViews": {"edges": [{"node": view} for view in named]}}}
        if "createRunFiles" in query:
            files = [{"name": n, "uploadUrl": f"{self.url}/upload"} for n in variables["files"]]
            return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": files}}
        viewer = {"id": "u", "entity": "team", "username": "user", "flags": "{}"}
        return {"viewer": {**viewer, "teams": {"edges": []}}, "serverInfo": {"features": []}}

    def _upsert_run(self, variables):
        name = variables.get("name") or variables["id"]
        run = self.runs.setdefault(name, {})
        run |= {key: value for key, value in variables.items() if value is not None}
        project = {"id": "p", "name": run.get("project"), "entity": {"id": "e", "name": "team"}}
        bucket = {"id": name, "name": name, "displayName": run.get("displayName")}
        return {"upsertBucket": {"bucket": {**bucket, "project": project}, "inserted": True}}

    def _resume(self, name):
        if name not in self.runs:
            return None
        rows = [json.dumps(row) for _, row in sorted(self.history[name].items())]
        return {
            "id": name,
            "name": name,
            "config": "{}",
            "summaryMetrics": "{}",
            "historyLineCount": len(rows),
            "logLineCount": 0,
            "eventsLineCount": 0,
            "historyTail": json.dumps(rows[-1:]),
            "eventsTail": "[]",
            "tags": [],
            "wandbConfig": json.dumps({"t": 1}),
        }


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        data = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Content-Encoding") == "gzip":
            data = gzip.decompress(data)
        status, answer, server = self.server.status, {}, self.server
        if server.refuses_runs and b"upsertBucket" in data:
            status = 403
        elif status == 200 and self.path == "/graphql":
            body = json.loads(data)
            answer = {"data": server.graphql(body["query"], body.get("variables") or {})}
        elif status == 200 and (stream := re.search(r"/([^/]+)/file_stream$", self.path)):
            answer = server.stream(stream[1], json.loads(data))
        text = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_PUT = do_GET = do_POST

    def log_message(self, *_):
        pass
