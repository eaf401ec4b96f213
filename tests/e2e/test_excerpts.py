"""The few source lines that come with a frame, wherever in their file they are."""

from protocol_client import STORED, Client, outcomes
from test_sentry import stored
from web import api


def event(line, platform="python", name="cart.py"):
    frame = {
        "filename": name,
        "module": "cart",
        "function": "total",
        "in_app": True,
        "lineno": line,
        "pre_context": ["rate = 2;"],
        "context_line": "price(sku,",
        "post_context": ["  rate);"],
    }
    return {"platform": platform, "exception": {"type": "Oops", "stacktrace": {"frames": [frame]}}}


def test_every_format_shows_an_excerpt_at_any_line(host, daemon):
    for platform, name in [("python", "cart.py"), ("node", "cart.js")]:
        issues = set()
        for line in (2, 480_000, 2_000_000_000, 2**31 - 1):
            report = stored(daemon, event(line, platform, name))
            issues.update(report["issues"])
            (frame,) = report["exceptions"][0]["frames"]
            assert (frame["line"], frame["source"]) == (line, "price(sku,")
            assert host.rows("show", "--json", report["id"]) == [report]
            assert host.rows("export")[-1] == report
            assert f"line {line}, in total\n    price(sku,\n" in host.traceback(report["id"])
            pretty = host.cli("show", report["id"]).stdout
            assert f"{line - 1} │ rate = 2;" in pretty and f"{line} │ price(sku," in pretty
            (snippet,) = api(daemon, f"reports/{report['id']}/view")["snippets"]
            texts = ["".join(piece[0] for piece in row) for row in snippet["lines"]]
            assert snippet["first_line"] == line - 1
            assert texts == ["rate = 2;", "price(sku,", "  rate);"]
        assert len(issues) == 1


def test_a_released_client_gets_and_sends_padded_text(daemon):
    near, far = (stored(daemon, event(line)) for line in (480_000, 2_000_000_000))
    with Client(daemon.address) as client:
        without = client.call("GetReport", id=far["id"].encode()).report
        assert not without.sources and not without.stacks[0].frames[0].source
        padded = client.call("GetReport", id=near["id"].encode()).report
        (source,), (frame,) = padded.sources, padded.stacks[0].frames
        assert source.text == b"\n" * 479_998 + b"rate = 2;\nprice(sku,\n  rate);\n"
        assert (frame.source, frame.source_line_offset) == (source.hash, 0)

        again = {"id": bytes(16), "exceptions": padded.exceptions, "stacks": padded.stacks}
        assert outcomes(client.ingest(again, sources=[source])) == [STORED]
    report = api(daemon, f"reports/{bytes(16).hex()}")
    assert (report["exceptions"], report["issues"]) == (near["exceptions"], near["issues"])


def test_imported_reports_have_the_ids_that_the_first_release_gave_them(host):
    frame = '  File "cart.py", line {}, in total\n    price(sku)\n'
    stacks = [
        frame.format(7) * 3 + "  [Previous line repeated 996 more times]\n",
        "".join(frame.format(480_000 + line) for line in range(30)),
        frame.format(600_000),
    ]
    log = "".join(f"Traceback (most recent call last):\n{each}KeyError: 1\n" for each in stacks)
    host.cli("import", host.write("app.log", log.encode()))
    assert host.stored_ids() == [
        "5f15d9f9fca3fb774524f00bbac66655",
        "73bbf9fcdec40e0123af31ddbba590f9",
        "d7d1c4cd7595f09387738d732c248d34",
    ]
    frames = [report["exceptions"][0]["frames"] for report in host.reports()]
    assert sorted(map(len, frames)) == [1, 30, 999]
    assert {frame["source"] for stack in frames for frame in stack} == {"price(sku)"}
