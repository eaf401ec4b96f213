"""Repeats, and what a project over its quota still accepts."""

import json
import time
import uuid

import grpc
import pytest
from protocol_client import CODE, DUPLICATE, STORED, Client, outcomes, report
from test_alerts import hook, start  # noqa: F401
from test_sentry import envelope, post
from web import issue_of, metric, send

HELD = 0


@pytest.fixture(params=["sqlite", pytest.param("clickhouse", marks=pytest.mark.slow)])
def store(request):
    """The daemon's flags that choose the store."""
    if request.param == "sqlite":
        return ()
    return "--store", request.getfixturevalue("cluster").url(request.getfixturevalue("database"))


def counts(host):
    return {issue["type"]: issue["reports"] for issue in host.rows("issues", "--json")}


def test_repeats_are_counted_bounded_and_shown(host, daemon, store):
    daemon.restart(*store)
    first = (int(time.time()) - 7200) * 10**9
    flood = report(
        time_unix_nanos=first, repeats=59_999, last_repeat_unix_nanos=first + 7000 * 10**9
    )
    with Client(daemon.address) as client:
        assert outcomes(client.ingest(flood, flood)) == [STORED, DUPLICATE]
        (issue,) = host.rows("issues", "--json", "since:10m")
        (shown,) = host.rows("export")
        assert (issue["reports"], shown["repeats"]) == (60_000, 59_999)
        assert (issue["first_seen"], issue["last_seen"]) == (shown["time"], shown["last_repeat"])
        assert host.rows("reports", "--json")[0]["repeats"] == 59_999
        assert "59,999 more times" in host.cli("show", shown["id"], "--format", "pretty").stdout

        huge = [report(repeats=2**64 - 1, last_repeat_unix_nanos=2**63 - 1) for _ in range(2)]
        assert outcomes(client.ingest(*huge)) == [STORED] * 2
        assert client.get(huge[0]).last_repeat_unix_nanos <= time.time_ns()
        client.ingest(report(repeats=7), code=CODE | {"function": b"tax"})
    host.cli("merge", issue["id"], issue_of(daemon, "tax")["id"])
    assert counts(host) == {"KeyError": 60_010 + 2 * 10**9}


def test_repeats_reach_the_threshold_of_a_spike(start, hook):  # noqa: F811
    daemon = start('on = ["spike"]\nspike-reports = 20\nspike-window = "20s"')
    send(daemon, ["below", "at"], ago=3600)
    with Client(daemon.address) as client:
        for function, repeats in [(b"below", 18), (b"at", 19)]:
            client.ingest(report(repeats=repeats), code=CODE | {"function": function})
    assert hook.events(1) == [("spike", "at")]
    assert hook.accepted[0]["issues"][0]["issue"]["reports"] == 21


def test_over_the_quota_a_new_failure_and_a_count_pass_and_repeats_wait(host, daemon):
    daemon.restart("--quota", "2/h")
    with Client(daemon.address) as client:
        reports = [report(), report(), report(), report(fingerprint=[b"rare"]), report(repeats=50)]
        assert outcomes(client.ingest(*reports)) == [STORED, STORED, HELD, STORED, STORED]
        distinct = [report(fingerprint=[b"%d" % number]) for number in range(200)]
        assert outcomes(client.ingest(*distinct)) == [STORED] * 9 + [HELD] * 191
        # An answer to a later report is no progress for a sender that continues from the first.
        with pytest.raises(grpc.RpcError, match="over its quota"):
            client.ingest(report(), report(id=b"short"))
    assert max(issue["reports"] for issue in host.rows("issues", "--json")) == 53


def event(kind, caller="main"):
    frames = [{"filename": "app.py", "function": name, "lineno": 1} for name in (caller, "pay")]
    exception = {"type": kind, "value": "no", "stacktrace": {"frames": frames}}
    body = {"event_id": uuid.uuid4().hex, "platform": "python", "exception": [exception]}
    return envelope(("event", json.dumps(body)))


def test_sentrys_repeats_over_the_quota_are_counted_once_and_another_error_arrives(
    host, daemon, store
):
    daemon.restart(*store, "--quota", "2/h")
    flood = [event("KeyError", f"caller{number % 7}") for number in range(30)]
    for body in [*flood, *flood[:5], event("OSError")]:
        post(daemon, body)
    counted = metric(daemon, "repeats_counted_total")
    # A cluster keeps one more report if its first garbage collection begins meanwhile.
    assert counted in ((27, 28) if store else (28,))
    daemon.process.kill()
    daemon.restart(*store, "--quota", "2/h")
    post(daemon, flood[-1])
    assert counts(host) == {"KeyError": 30, "OSError": 1}
    assert len(host.stored_ids()) == 31 - counted

    for number in range(12):
        post(daemon, event(f"Error{number}"))
    assert int(post(daemon, event("OneMore"), status=429).getheader("Retry-After")) <= 60
    post(daemon, event("Error0"))
    assert counts(host)["Error0"] == 2
