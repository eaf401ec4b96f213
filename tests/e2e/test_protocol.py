"""treefall.v1 as another program's gRPC client sees it."""

from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health_pb2, health_pb2_grpc
from protocol_client import (
    CODE,
    DUPLICATE,
    INVALID,
    NEEDS_SOURCE,
    STORED,
    Client,
    outcomes,
    report,
)
from web import api, fetch

SERVICES = [f"treefall.v1.{name}Service" for name in ("Ingest", "Query", "Locate")]
# The XXH3-128 of the text, from libxxhash.
SOURCE = {"hash": bytes.fromhex("7f604764fb287c9952a503ab82d51f5d"), "text": b"cart[sku] + 1\n"}


@pytest.fixture
def client(daemon):
    with Client(daemon.address) as connected:
        yield connected


def failure(call, *arguments, **fields):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments, **fields)
    return f"{caught.value.code().name}: {caught.value.details()}"


def test_reflection_lists_every_service_and_health_knows_each(client):
    assert {*SERVICES, "grpc.health.v1.Health"} <= set(client.reflection.get_services())
    health = health_pb2_grpc.HealthStub(client.channel)
    for service in ["", *SERVICES]:
        answer = health.Check(health_pb2.HealthCheckRequest(service=service))
        assert answer.status == health_pb2.HealthCheckResponse.SERVING


def test_each_report_gets_its_own_answer(client):
    first, last = report(), report()
    answer = client.ingest(first, report(id=b"short"), first, report(stacks=[]), last)
    assert outcomes(answer) == [STORED, INVALID, DUPLICATE, INVALID, STORED]
    assert "the id has 5 bytes" in answer.results[1].reason
    assert "stack 0 is out of range" in answer.results[3].reason
    assert outcomes(client.ingest(first, last)) == [DUPLICATE, DUPLICATE]
    assert client.ids() == [last["id"], first["id"]]


def test_one_batch_from_many_senders_at_once_counts_once(client):
    reports = [report() for _ in range(200)]
    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda _: outcomes(client.ingest(*reports)), range(16)))
    for answers_for_one in zip(*answers):
        assert sorted(answers_for_one) == [STORED] + [DUPLICATE] * 15
    assert [issue.reports for issue in client.call("ListIssues").issues] == [200]


def test_any_bytes_come_back_as_they_were_sent(client):
    text = b"before\0after \xff\xed\xa0\x80 '); DROP TABLE reports; -- %s {}"
    sent = report(text, tags=[{"name": text, "value": text}])
    answer = client.ingest(sent, report(), code=CODE | {"file": text})
    assert outcomes(answer) == [STORED, STORED]
    stored = client.get(sent)
    assert stored.exceptions[0].message == stored.tags[0].name == text
    assert stored.stacks[0].frames[0].file == client.call("ListIssues").issues[0].file == text
    assert client.call("ListReports").reports[1].message == text


def test_a_source_is_asked_for_once_and_then_shown(client):
    code = CODE | {"source": SOURCE["hash"], "lines": {"format": 5, "positions": [1, 1, 0, 9]}}
    sent = report()
    answer = client.ingest(sent, code=code)
    assert (outcomes(answer), answer.missing_sources) == ([NEEDS_SOURCE], [SOURCE["hash"]])
    assert client.ids() == []

    client.call("Ingest", sources=[SOURCE])
    assert outcomes(client.ingest(sent, report(), code=code)) == [STORED, STORED]
    lines = [
        b"Traceback (most recent call last):\n",
        b'  File "cart.py", line 1, in total\n',
        b"    cart[sku] + 1\n",
        b"    ~~~~^^^^^\n",
        b"KeyError: 'sku'\n",
    ]
    typed = sent["id"].hex().encode()
    assert client.call("FormatTraceback", id=typed).text == b"".join(lines)
    del lines[3]
    assert client.call("FormatTraceback", id=typed, no_carets=True).text == b"".join(lines)


def test_a_damaged_line_table_loses_only_the_columns(client):
    sent = report()
    client.ingest(sent, code=CODE | {"lines": {"format": 4, "table": b"\xf0"}})
    (frame,) = client.get(sent).stacks[0].frames
    assert (frame.line, frame.HasField("column")) == (1, False)


def test_a_request_over_the_limit_is_refused_and_the_next_is_taken(client):
    # Released couriers tell this from overload by its words.
    refusal = failure(client.ingest, report(b"x" * (32 << 20)))
    assert refusal.startswith("RESOURCE_EXHAUSTED")
    assert "larger than max" in refusal and str(32 << 20) in refusal
    large = [report(b"x" * 65536) for _ in range(100)]
    assert outcomes(client.ingest(*large)) == [STORED] * 100


def reason(call, *arguments, **fields):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments, **fields)
    return dict(caught.value.trailing_metadata())["treefall-reason"]


def test_every_call_ends_with_a_reason(daemon):
    daemon.restart("--quota", "1/h", "--max-request-bytes", "100KiB")
    with Client(daemon.address) as client:
        _, call = client.channel.unary_unary("/treefall.v1.IngestService/Ingest").with_call(b"")
        assert dict(call.trailing_metadata())["treefall-reason"] == "REASON_OK"
        large, gzip = bytes(200_000), grpc.Compression.Gzip
        assert reason(client.call_with_bytes, "Ingest", large) == "REASON_TOO_LARGE"
        assert (
            reason(client.call_with_bytes, "Ingest", large, compression=gzip) == "REASON_TOO_LARGE"
        )
        assert reason(client.ingest, report(), project="a b") == "REASON_INVALID_REQUEST"
        assert reason(client.call, "GetReport", id=b"abc") == "REASON_NOT_FOUND"
        assert reason(client.channel.unary_unary("/no.Such/Method"), b"") == "REASON_UNIMPLEMENTED"
        client.ingest(report())
        assert reason(client.ingest, report()) == "REASON_OVER_QUOTA"
        tail = client.channel.unary_stream("/treefall.v1.QueryService/Tail")(b"")
        next(tail)
        assert api(daemon, "issues/abcdef", 404)["reason"] == "REASON_NOT_FOUND"
        assert daemon.stop() == 0
        assert reason(list, tail) == "REASON_STOPPING"


def test_reflection_says_what_it_does_not_know(client):
    with pytest.raises(KeyError):
        client.pool.FindMessageTypeByName("treefall.v1.Absent")
    assert client.pool.FindEnumTypeByName("treefall.v1.ErrorReason").values_by_name["REASON_OK"]


def test_the_api_takes_only_standard_json(daemon):
    def status(body):
        path = "/api/v1/issues/ignore"
        return fetch(daemon, path, "POST", body, content_type="application/json").status

    for extra in (b"NaN", b"-Infinity", rb'"\ud800"', rb'"\udc00"', b'"\xff"', b"1,", b"01"):
        assert status(b'{"ids": ["abcdef"], "x": %s}' % extra) == 400, extra
    assert status(b'{"ids": ["abcdef"], "project": null}') == 400
    for extra in (b"1E3", rb'"NaN \" \\ud800 \ud83d\uDE00"', '"é"'.encode()):
        assert status(b'{"ids": ["abcdef"], "x": %s}' % extra) == 404, extra


def test_a_call_that_is_wrong_as_a_whole_says_why(client):
    assert failure(client.ingest, report(), project="a b\n").startswith(
        r"INVALID_ARGUMENT: 'a b\n' is no project name"
    )
    assert failure(client.call_with_bytes, "Ingest", b"\xff\xff").startswith("INVALID_ARGUMENT")
    assert failure(client.call, "ListIssues", page=b"x").startswith("INVALID_ARGUMENT")
    assert failure(client.call, "GetReport", id=b"\xff").startswith("INVALID_ARGUMENT")
    assert failure(client.call, "GetReport", id=b"abc").startswith("NOT_FOUND")
    assert client.ids() == []


def test_a_report_that_cannot_be_parsed_does_not_affect_the_others(client):
    batch = {"codes": [CODE], "reports": [report(), report(project="spoilt"), report()]}
    request = GetMessageClass(client.methods["Ingest"].input_type)(batches=[batch])
    damaged = request.SerializeToString().replace(b"spoilt", b"\xff" * 6)
    assert outcomes(client.call_with_bytes("Ingest", damaged)) == [STORED, INVALID, STORED]


def test_a_page_has_at_most_a_thousand(client):
    reports = [report(time_unix_nanos=5) for _ in range(1500)]
    client.ingest(*reports)
    assert len(client.call("ListReports", page_size=5000).reports) == 1000
    assert client.ids() == [sent["id"] for sent in reversed(reports)]


def test_losses_are_counted_once(client):
    for _ in range(2):
        client.call("Ingest", losses=[{"counter": 7, "total": 12, "host": b"web-1"}])
    assert client.call("ListIssues").dropped_reports == 12


def test_locate_decodes_a_table_or_refuses_it(client):
    table = {"format": 3, "first_line": 10, "table": bytes([4, 1, 6, 2])}
    answer = client.call("Locate", table=table, offsets=[0, 4])
    assert [(at.line, at.start, at.end) for at in answer.positions] == [(11, 0, 4), (13, 4, 10)]
    damaged = table | {"table": b"\x04"}
    assert failure(client.call, "Locate", table=damaged, offsets=[0]).startswith("INVALID_ARG")
