"""The daemon's HTTP port, and reports of a chosen time and origin to fill it with."""

import http.client
import json
import time
from urllib.parse import urlencode

from harness import PATIENCE
from protocol_client import CODE, ORIGIN, STORED, Client, outcomes, report


def fetch(daemon, path, method="GET", body=None, **headers):
    """The response, with its `body` read."""
    connection = http.client.HTTPConnection(daemon.http, timeout=PATIENCE)
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request(method, path, body, named)
    response = connection.getresponse()
    response.body = response.read().decode()
    connection.close()
    return response


def api(daemon, route, status=200, **parameters):
    response = fetch(daemon, f"/api/v1/{route}?{urlencode(parameters, doseq=True)}")
    assert response.status == status, response.body
    return json.loads(response.body)


def change(daemon, what, *ids, status=200, **headers):
    headers = {"content_type": "application/json"} | headers
    response = fetch(daemon, f"/api/v1/issues/{what}", "POST", json.dumps({"ids": ids}), **headers)
    assert response.status == status, response.body
    return json.loads(response.body)


def metric(daemon, name):
    lines = fetch(daemon, "/metrics").body.splitlines()
    (value,) = (line.split()[1] for line in lines if line.startswith(f"treefall_{name} "))
    return float(value)


def send(daemon, functions, count=1, *, message="'sku'", ago=0, project="", **origin):
    """`count` reports from each function, which is an issue of its own. `ago` is in seconds."""
    functions = [functions] if isinstance(functions, str) else functions
    origin = ORIGIN | {name: value.encode() for name, value in origin.items()}
    moment = time.time_ns() - int(ago * 1e9)
    message = message.encode(errors="surrogateescape")
    batches = [
        {
            "origin": origin,
            "codes": [CODE | {"function": function.encode()}],
            "reports": [report(message, time_unix_nanos=moment) for _ in range(count)],
        }
        for function in functions
    ]
    with Client(daemon.address) as client:
        assert set(outcomes(client.call("Ingest", batches=batches, project=project))) == {STORED}


def issue_of(daemon, function):
    (issue,) = api(daemon, "issues", query=f"function:{function} is:all")["issues"]
    return issue


def names(standouts):
    return sorted(issue["function"] for issue in standouts["issues"])
