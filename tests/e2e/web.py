"""Helpers that call the daemon's HTTP API, and send it reports with a chosen time and origin."""

import http.client
import json
import time
from urllib.parse import urlencode

from harness import TIMEOUT
from protocol_client import CODE, ORIGIN, STORED, Client, outcomes, report


def fetch(daemon, path, method="GET", body=None, *, decode=True, **headers):
    """Makes an HTTP request and returns the response, with its text in `body`."""
    connection = http.client.HTTPConnection(daemon.http, timeout=TIMEOUT)
    http_headers = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request(method, path, body, http_headers)
    response = connection.getresponse()
    response.body = response.read().decode() if decode else response.read()
    connection.close()
    return response


def api(daemon, route, status=200, **parameters):
    response = fetch(daemon, f"/api/v1/{route}?{urlencode(parameters, doseq=True)}")
    assert response.status == status, response.body
    return json.loads(response.body)


def change(daemon, action, *ids, status=200, **headers):
    headers = {"content_type": "application/json"} | headers
    response = fetch(
        daemon, f"/api/v1/issues/{action}", "POST", json.dumps({"ids": ids}), **headers
    )
    assert response.status == status, response.body
    return json.loads(response.body)


def metric(daemon, name):
    lines = fetch(daemon, "/metrics").body.splitlines()
    (value,) = (line.split()[1] for line in lines if line.startswith(f"treefall_{name} "))
    return float(value)


def send(daemon, functions, count=1, *, message="'sku'", ago=0, project="", **origin):
    """Sends `count` reports, dated `ago` seconds back, per function. Each function is one issue."""
    functions = [functions] if isinstance(functions, str) else functions
    origin = ORIGIN | {name: value.encode() for name, value in origin.items()}
    time_nanos = time.time_ns() - int(ago * 1e9)
    message = message.encode(errors="surrogateescape")
    batches = [
        {
            "origin": origin,
            "codes": [CODE | {"function": function.encode()}],
            "reports": [report(message, time_unix_nanos=time_nanos) for _ in range(count)],
        }
        for function in functions
    ]
    with Client(daemon.address) as client:
        assert set(outcomes(client.call("Ingest", batches=batches, project=project))) == {STORED}


def issue_of(daemon, function):
    (issue,) = api(daemon, "issues", query=f"function:{function} is:all")["issues"]
    return issue


def function_names(issue_list):
    return sorted(issue["function"] for issue in issue_list["issues"])
