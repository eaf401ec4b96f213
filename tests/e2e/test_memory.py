"""Small inputs whose numbers or shared parts could expand, in ingest or when they are read back."""

import gzip
import json

import grpc
import pytest
from harness import SANITIZED, Daemon
from protocol_client import CODE, INVALID, STORED, Client, outcomes, report
from test_overload import EXHAUSTED, MIB, field
from test_sentry import envelope, post, stored
from web import api, fetch

MAX_MEMORY_MIB = 200
LIMITED = () if SANITIZED else ("prlimit", f"--as={3 << 30}")
LONG = b"x" * 60_000


@pytest.fixture
def daemon(tmp_path):
    """A daemon that cannot take over 3 GiB. The test fails if it took over MAX_MEMORY_MIB."""
    running = Daemon(tmp_path).start(wrapper=LIMITED)
    yield running
    peak = running.peak_memory()
    running.stop()
    assert peak < MAX_MEMORY_MIB


def read_back(daemon, report_id):
    """Calls each route that renders a report."""
    for route in ("", "/traceback", "/traceback?leaf=1", "/view", "/view?leaf=1"):
        assert fetch(daemon, f"/api/v1/reports/{report_id}{route}").status == 200
    with Client(daemon.address) as client:
        client.call("ListReports")


def ingest(daemon, **fields):
    sent = report(**fields)
    with Client(daemon.address) as client:
        assert outcomes(client.ingest(sent)) == [STORED]
    return sent["id"].hex()


def attribute(key, value):
    return field(1, key) + field(2, field(1, value))


def export(daemon, path, body):
    headers = {"content_type": "application/x-protobuf", "content_encoding": "gzip"}
    return fetch(daemon, path, "POST", gzip.compress(body), **headers)


def export_stacks(daemon, *stacks):
    records = (field(2, field(6, attribute(b"exception.stacktrace", each))) for each in stacks)
    assert export(daemon, "/v1/logs", field(1, field(2, b"".join(records)))).status == 200


def traceback(frames):
    return f"Traceback (most recent call last):\n{frames}KeyError: 1\n".encode()


def test_excerpts_far_down_in_their_files(daemon):
    def event(number):
        lines = range(480_000 + 25 * number, 480_025 + 25 * number)
        frames = [{"filename": "a.py", "lineno": line, "context_line": "f()"} for line in lines]
        exception = {"type": "Oops", "stacktrace": {"frames": frames}}
        return "event", json.dumps({"platform": "python", "exception": exception})

    read_back(daemon, json.loads(post(daemon, envelope(*map(event, range(80)))).body)["id"])


def test_repeated_frames_and_elided_lines(daemon):
    frame = '  File "a.py", line {}, in f\n    f(\n'
    repeated = frame + "  [Previous line repeated 4999 more times]\n"
    export_stacks(daemon, *(traceback(repeated.format(line + 1)) for line in range(300)))
    elided = frame.format(1) + "    ...<{} lines>...\n    )\n"
    export_stacks(daemon, *(traceback(elided.format(99_000 + line) * 2) for line in range(300)))
    remote = {"type": "RemoteTraceback", "value": traceback(repeated.format(1)).decode()}
    values = [remote, {"type": "KeyError"}] * 300
    assert len(stored(daemon, {"exception": {"values": values}})["exceptions"]) == 600


def test_a_stack_text_of_millions_of_lines(daemon):
    export_stacks(daemon, traceback("\n" * 6 * MIB))


def test_java_frames_that_many_exceptions_share(daemon):
    suppressed = b"\tSuppressed: a.D: %s\n\t\t... 2000 more\n" % (b"x" * 1000)
    export_stacks(daemon, b"a.B: c\n" + b"\tat a.B.c(B.j)\n" * 2000 + suppressed * 600)


def test_a_resource_that_many_exceptions_share(daemon):
    events = field(11, field(2, b"exception")) * 6000
    attributes = b"".join(field(1, attribute(b"%0250d" % n, b"v" * 500)) for n in range(64))
    body = field(1, field(1, attributes) + field(2, field(2, events)))
    assert export(daemon, "/v1/traces", body).status == 200
    (issue,) = api(daemon, "issues")["issues"]
    assert issue["reports"] == 6000


def test_converted_reports_count_toward_the_limit_of_a_request(daemon):
    daemon.restart("--max-request-bytes", str(MIB), wrapper=LIMITED)
    events = field(11, field(2, b"exception")) * 20_000
    refused = export(daemon, "/v1/traces", field(1, field(2, field(2, events))))
    assert refused.status == 413 and "many small parts" in refused.body


def test_raw_frames_that_share_their_names(daemon):
    with Client(daemon.address) as client:
        answer = client.ingest(report(frames=8000), code=CODE | {"file": LONG})
        assert outcomes(answer) == [INVALID] and "long names" in answer.results[0].reason
        with pytest.raises(grpc.RpcError) as caught:
            client.ingest(report(stacks=report(frames=10_000)["stacks"] * 100))
        assert caught.value.code() == EXHAUSTED


def test_an_origin_that_many_reports_share(daemon):
    reports = [report(fingerprint=[b"%d" % n]) for n in range(1000)]
    with Client(daemon.address) as client:
        batch = {"origin": {"release": LONG * 4}, "codes": [CODE], "reports": reports}
        assert outcomes(client.call("Ingest", batches=[batch])) == [STORED] * 1000


def test_a_key_that_many_issues_share(daemon):
    leaves = [{"type": b"E%d" % n, "stack": 0} for n in range(2000)]
    ingest(
        daemon,
        exceptions=[{"children": range(1, 2001)}, *leaves],
        stacks=[{"frames": [{"function": b"%0250d" % n} for n in range(64)]}],
        fingerprint=[b"{{ default }}", LONG],
    )


def test_a_stack_that_many_threads_share(host, daemon):
    frames = [{"function": b"f", "line": line} for line in range(1000)]
    # Each waits for something else, or they would be drawn as one.
    threads = [{"stack": 0, "crashed": True, "waits_for": {"kind": b"%d" % n}} for n in range(1000)]
    report_id = ingest(daemon, stacks=[{"frames": frames}], threads=threads)
    (gap,) = api(daemon, f"reports/{report_id}")["gaps"]
    assert "frames, because the JSON is longer than" in gap
    read_back(daemon, report_id)
    assert "[report cut: it is longer than" in host.cli("show", report_id).stdout[-100:]


def test_long_names_that_nested_groups_share(daemon):
    groups = [{"type": b"G", "stack": 0, "children": [n + 1, 4000]} for n in range(4000)]
    frames = [{"file": LONG, "line": 1}]
    report_id = ingest(daemon, exceptions=[*groups, {"type": LONG}], stacks=[{"frames": frames}])
    with Client(daemon.address) as client, pytest.raises(grpc.RpcError) as caught:
        client.call("GetTree", ids=[report_id.encode()])
    assert "larger than max" in caught.value.details()  # The client's own limit, of 4 MiB.
    assert len(fetch(daemon, f"/api/v1/reports/{report_id}/view?leaf=1").body) < 70 * MIB


def test_counts_and_ranges_in_the_python_format(daemon):
    groups = [{"type": b"G", "stack": 0, "children": [n + 1] * 15} for n in range(9)]
    report_id = ingest(
        daemon, exceptions=[*groups, {"type": b"E"}], stacks=[{"frames": [{"repeats": 2**32 - 1}]}]
    )
    text = fetch(daemon, f"/api/v1/reports/{report_id}/traceback").body
    assert len(text) < 3 * MIB and "[traceback cut" in text[-100:]


def test_snippets_of_one_excerpt(daemon):
    context = {"context_line": "1+" * 200, "pre_context": ["1+" * 200] * 3}
    context["post_context"] = context["pre_context"]
    frames = [{"filename": "a.js", "lineno": line} | context for line in range(4, 1500)]
    sent = stored(daemon, {"platform": "node", "stacktrace": {"frames": frames}})
    assert len(fetch(daemon, f"/api/v1/reports/{sent['id']}/view").body) < 8 * MIB


def test_source_maps(host, daemon):
    def upload(name, text):
        (result,) = host.rows("upload", "--release", "1", "--json", host.write(name, text.encode()))
        return result["warnings"]

    (warning,) = upload("broken.js.map", "[" + "0," * 3_000_000 + "?]")
    assert "not valid JSON" in warning
    empty = {"version": 3, "mappings": "", "sources": [""] * 2_100_000}
    (warning,) = upload("empty.js.map", json.dumps(empty, separators=(",", ":")))
    assert "2,000,000 entries" in warning
    upload("a.js.map", json.dumps({"version": 3, "sources": ["x" * MIB], "mappings": "AAAA"}))
    frames = [{"filename": "a.js", "lineno": 1, "colno": column + 1} for column in range(200)]
    sent = stored(daemon, {"platform": "node", "release": "1", "stacktrace": {"frames": frames}})
    (file,) = {frame["file"] for frame in sent["threads"][0]["frames"]}
    assert "/xxx" in file and len(file) < 5000


@pytest.mark.parametrize("compression", ["zlib-gabi", "zlib-gnu"])
def test_a_compressed_section_of_a_debug_file(host, daemon, compression):
    source = host.write("a.c", "int main() { return 0; }\n")
    host.call("cc", "-g", "-Wl,--build-id=0x0123456789abcdef", source, "-o", "plain")
    with host.write("zeros", b"").open("wb") as zeros:
        zeros.truncate(200 * MIB)
    host.call("objcopy", "--add-section", ".debug_ranges=zeros", "plain", "large")
    host.call("objcopy", f"--compress-debug-sections={compression}", "large", "small")
    (host.folder / "large").unlink()
    host.cli("upload", "small")
    (address,) = (
        line[:16] for line in host.call("nm", "plain").stdout.split("\n") if " T main" in line
    )
    frame = {"address": int(address, 16), "native": {"build_id": bytes.fromhex("0123456789abcdef")}}
    sent = api(daemon, f"reports/{ingest(daemon, stacks=[{'frames': [frame]}])}")
    assert [(each["function"], each["line"]) for each in sent["exceptions"][0]["frames"]] == [
        ("main", 1)
    ]
