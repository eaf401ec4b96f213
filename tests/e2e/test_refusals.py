"""What the courier and the CLI do when a daemon, an older daemon or a proxy refuses a call."""

import contextlib
import resource
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from harness import eventually
from test_delivery import capture

EXHAUSTED = grpc.StatusCode.RESOURCE_EXHAUSTED
GRPC_SIZE_ERROR = "Received message larger than max (9000 vs. 8000)"
TRACEBACK = 'Traceback (most recent call last):\n  File "a.py", line 1, in f\nOSError: 1\n'


class Proxy(grpc.GenericRpcHandler):
    """Forwards unary calls to a daemon, but answers with `refusal` those that contain `marker`."""

    def __init__(self, channel):
        self.channel = channel
        self.marker = b"failure"
        self.refusal = None
        self.calls = self.refused = 0
        # Of every `period` calls, only the first can be refused.
        self.period = 1
        # Without the trailers, the daemon looks like one from before error reasons.
        self.forwards_trailers = True

    def service(self, details):
        def forward(request, context):
            self.calls += 1
            if self.refusal and self.marker in request and (self.calls - 1) % self.period == 0:
                self.refused += 1
                context.abort(*self.refusal)
            response, call = self.channel.unary_unary(details.method).with_call(request)
            if self.forwards_trailers:
                context.set_trailing_metadata(call.trailing_metadata())
            return response

        return grpc.unary_unary_rpc_method_handler(forward)


@pytest.fixture
def proxy(daemon):
    with contextlib.ExitStack() as stack:
        channel = grpc.insecure_channel(daemon.address, [("grpc.enable_http_proxy", 0)])
        handler = Proxy(stack.enter_context(channel))
        server = grpc.server(stack.enter_context(ThreadPoolExecutor(4)), [handler])
        handler.env = {"TREEFALL_SERVER": f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"}
        server.start()
        yield handler
        server.stop(None).wait()


# What decides is which calls pass, and never the text.
each_refusal = pytest.mark.parametrize(
    ("message", "is_old_daemon"),
    [("no", False), ("no", True), (GRPC_SIZE_ERROR, False), (GRPC_SIZE_ERROR, True)],
)


@each_refusal
def test_a_proxys_rate_limit_drops_no_report(host, proxy, any_python, message, is_old_daemon):
    proxy.refusal, proxy.forwards_trailers = (EXHAUSTED, message), not is_old_daemon
    proxy.marker = b""
    ids = capture(host, any_python, 2, env=proxy.env).stdout.split()
    eventually(lambda: proxy.refused >= 8)
    proxy.refusal = None
    assert [report["id"] for report in host.wait_for(2)] == ids


@pytest.mark.parametrize("period", [2, 3, 4])
def test_a_proxy_that_refuses_every_nth_call_loses_no_report(host, proxy, period):
    proxy.refusal, proxy.marker, proxy.period = (EXHAUSTED, "no"), b"", period
    host.cli("import", host.write("app.log", TRACEBACK), env=proxy.env)
    assert proxy.refused and host.report()["type"] == "OSError"


@each_refusal
def test_a_report_too_large_for_a_proxy_does_not_block_the_others(
    host, proxy, any_python, message, is_old_daemon
):
    proxy.refusal, proxy.forwards_trailers = (EXHAUSTED, message), not is_old_daemon
    proxy.marker = b"failure 0"
    capture(host, any_python, 3, env=proxy.env)
    assert [report["message"] for report in host.wait_for(2)] == ["failure 1", "failure 2"]


def test_the_cli_does_not_wait_for_a_request_that_is_too_large_for_a_proxy(host, proxy):
    proxy.refusal, proxy.marker = (EXHAUSTED, "over the proxy's limit"), b"OSError"
    done = host.cli("import", host.write("app.log", TRACEBACK), env=proxy.env, status=1)
    assert "over the proxy's limit" in done.stderr


def test_a_report_too_large_for_the_daemon_does_not_block_the_others(host, daemon, any_python):
    daemon.restart("--max-request-bytes", "20KiB")
    capture(host, any_python, padding=40_000, end="assert not treefall.flush(60)")
    done = capture(host, any_python, end="assert treefall.flush(60)")
    assert host.stored_ids() == done.stdout.split()


def test_the_cli_does_not_wait_for_a_request_that_is_too_large(host, daemon):
    daemon.restart("--max-request-bytes", "1KiB")
    log = host.write("app.log", TRACEBACK.replace("OSError: 1", "OSError: " + "x" * 5000))
    assert "larger than max" in host.cli("import", log, status=1).stderr


def test_the_cli_prints_why_a_live_daemon_refused(host, daemon):
    pid = daemon.process.pid
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (4096, before[1]))
    error = host.cli("import", host.write("app.log", TRACEBACK), status=1).stderr
    resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
    assert "cannot store reports" in error and "no daemon answers" not in error


def test_the_cli_prints_why_an_old_daemon_refused(host, proxy):
    proxy.marker, proxy.refusal = b"", (grpc.StatusCode.UNAVAILABLE, "the daemon is stopping")
    error = host.cli("issues", env=proxy.env, status=1).stderr
    assert "cannot answer: the daemon is stopping" in error and "no daemon answers" not in error
