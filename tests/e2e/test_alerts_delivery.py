"""Alerts to receivers that are slow, strict, moved or failing, and how a failure is shown."""
# ruff: noqa: F811

import asyncio
import contextlib
import email
import email.utils
import http.server
import json
import signal
import ssl
import subprocess
import threading
import time
from types import SimpleNamespace

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from harness import ROOT, Daemon, eventually
from playwright.sync_api import expect
from ports import free_address
from test_daemon import refusal
from test_dashboard import MARKUP, browser, page, press, rows  # noqa: F401
from test_tls import keys  # noqa: F401
from web import api, fetch, metric, send

A, B, C = (f"{name}@errors.example" for name in "abc")
PASSWORD = "hunter2-of-mail"
SECRET_PATH = "/hooks/T0Secret9"


@pytest.fixture
def stack():
    with contextlib.ExitStack() as servers:
        yield servers


@pytest.fixture
def tls(keys):
    """A function that gives a server's context for one of the certificates."""

    def context_for(name):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(keys / f"{name}.pem", keys / f"{name}.key")
        return context

    return context_for


class Mailbox:
    """An SMTP server. It answers RCPT from `replies`, and the data once `may_reply` is set."""

    def __init__(self, stack, **options):
        self.replies, self.mails, self.logins, self.may_reply = {}, [], [], threading.Event()
        self.may_reply.set()
        self.address = free_address()
        port = int(self.address.split(":")[1])
        options |= {"server_hostname": "mail", "authenticator": self.log_in}
        options.setdefault("auth_require_tls", False)
        server = Controller(self, "127.0.0.1", port, **options)
        server.start()
        stack.callback(server.stop)

    def log_in(self, server, session, envelope, mechanism, login):
        self.logins.append(login.password.decode())
        return AuthResult(success=self.logins[-1] == PASSWORD, handled=False)

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address not in self.replies:
            envelope.rcpt_tos.append(address)
        return self.replies.get(address, "250 OK")

    async def handle_DATA(self, server, session, envelope):
        message_id = email.message_from_bytes(envelope.content)["Message-ID"]
        is_tls = server.transport.get_extra_info("ssl_object") is not None
        self.mails.append(SimpleNamespace(to=envelope.rcpt_tos, id=message_id, is_tls=is_tls))
        while not self.may_reply.is_set():
            await asyncio.sleep(0.02)
        return "250 OK"

    def config(self, to=(A,), url="smtp://{}", **more):
        mail = {"server": url.format(self.address), "from": "treefall@errors.example"} | more
        return rule(name="team", to=to) + table("[mail]", mail)

    def ids_for(self, address):
        return [mail.id for mail in self.mails if address in mail.to]


class Receiver(http.server.ThreadingHTTPServer):
    """An HTTP server whose `answer` gives the status and the headers for each request."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            request = SimpleNamespace(
                path=self.path, headers=self.headers, body=body, time=time.time()
            )
            status, headers = self.server.answer(request)
            self.server.requests.append(request)
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()

        def log_message(self, *_):
            pass

    def __init__(self, stack, answer=lambda _: (200, {}), context=None):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.answer, self.requests = answer, []
        self.url = f"{'https' if context else 'http'}://127.0.0.1:{self.server_port}"
        if context:
            self.socket = context.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=[0.02]).start()
        stack.enter_context(self)
        stack.callback(self.shutdown)

    def at(self, path):
        return [request for request in self.requests if request.path == path]


def table(header, values):
    lines = (f"{key} = {json.dumps(value, default=str)}\n" for key, value in values.items())
    return f"{header}\n{''.join(lines)}"


def rule(**values):
    return table("[[alerts]]", values)


@pytest.fixture
def start(tmp_path):
    """A function that starts or restarts the daemon with a config file."""
    daemon = Daemon(tmp_path)

    def start_with(config):
        (tmp_path / "config.toml").write_text(config)
        return daemon.restart("--config", tmp_path / "config.toml")

    yield start_with
    daemon.stop()


def alerts(daemon):
    return {alert["name"]: alert for alert in api(daemon, "alerts")["alerts"]}


def failure(daemon, name="team"):
    return eventually(lambda: alerts(daemon).get(name, {}).get("failure"))


def wait_until_sent(daemon, count):
    eventually(lambda: metric(daemon, 'alerts_total{outcome="sent"}') == count)


@pytest.mark.parametrize(
    ("certificate", "settings", "expected"),
    [
        ("stranger", {}, "encrypted"),
        ("broken", {}, "plain"),
        ("daemon", {"ca": "authority", "user": "me", "password": PASSWORD}, "encrypted"),
        ("daemon", {"ca": "authority", "url": "smtps://{}"}, "encrypted"),
        ("daemon", {"ca": "authority", "user": "me", "password": "old"}, "535 to the login"),
        ("daemon", {"url": "smtps://{}"}, "set `ca`"),
        ("daemon", {"user": "me", "password": PASSWORD}, "set `ca`"),
        ("elsewhere", {"ca": "authority"}, "subject name"),
        (None, {"user": "me", "password": PASSWORD}, "offers no STARTTLS"),
        (None, {"url": f"smtp://me:{PASSWORD}@{{}}"}, "offers no STARTTLS"),
    ],
)
def test_mail_uses_tls_when_it_can_and_a_login_needs_a_verified_server(
    start,
    stack,
    tls,
    keys,
    certificate,
    settings,
    expected,
):
    # With no certificate, the server offers STARTTLS and then fails the handshake.
    broken = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context = broken if certificate == "broken" else certificate and tls(certificate)
    option = "ssl_context" if "smtps" in settings.get("url", "") else "tls_context"
    box = Mailbox(stack, **{option: context})
    ca = {"ca": keys / "authority.pem"} if "ca" in settings else {}
    daemon = start(box.config(**settings | ca))
    send(daemon, "total")
    if expected in ("encrypted", "plain"):
        wait_until_sent(daemon, 1)
        assert [mail.is_tls for mail in box.mails] == [expected == "encrypted"]
        assert box.logins == [PASSWORD] * ("user" in settings)
    else:
        assert expected in failure(daemon)["cause"]
        assert alerts(daemon)["team"]["waiting"] == 1
        assert not box.mails and PASSWORD not in box.logins
    assert PASSWORD not in daemon.log.read_text() + json.dumps(alerts(daemon))


def test_only_the_deferred_recipient_is_retried_and_holds_up_nobody(start, stack):
    box = Mailbox(stack)
    box.replies = {B: "450 greylisted", C: "550-no such\r\n550 user"}
    daemon = start(box.config([A, B, C]))
    send(daemon, "first")
    before = failure(daemon)
    assert f"550 user (for {C})" in before["cause"]
    assert f"450 greylisted (for {B})" in before["cause"]
    send(daemon, "second")
    wait_until_sent(daemon, 2)
    start(box.config([A, B, C]))
    assert alerts(daemon)["team"]["waiting"] == 2
    box.replies.pop(B)
    eventually(lambda: alerts(daemon)["team"]["waiting"] == 0)
    assert len(set(box.ids_for(A))) == 2 and sorted(box.ids_for(A)) == sorted(box.ids_for(B))
    cause = f"the mail server answered 550 user (for {C})"
    assert failure(daemon) == {"since": before["since"], "cause": cause, "dropped": 2}
    assert alerts(start(box.config([A, B])))["team"]["failure"] is None


@pytest.mark.slow
def test_a_slow_answer_holds_up_no_mail_and_causes_no_copy_across_a_reload(start, stack):
    box = Mailbox(stack)
    box.may_reply.clear()
    daemon = start(box.config())
    send(daemon, "total")
    eventually(lambda: box.mails)
    daemon.process.send_signal(signal.SIGHUP)
    send(daemon, "later")
    eventually(lambda: len(box.mails) == 2)
    time.sleep(22)  # Longer than a webhook may take.
    box.may_reply.set()
    wait_until_sent(daemon, 2)
    assert len(box.mails) == len(set(box.ids_for(A))) == 2


@pytest.mark.parametrize("answers", [True, False])
def test_a_stop_waits_briefly_for_the_answer_and_else_keeps_the_mail(start, stack, answers):
    box = Mailbox(stack)
    box.may_reply.clear()
    daemon = start(box.config())
    send(daemon, "first")
    eventually(lambda: box.mails)
    if answers:
        threading.Timer(0.5, box.may_reply.set).start()
    assert daemon.stop() == 0
    box.may_reply.set()
    start(box.config())
    eventually(lambda: alerts(daemon)["team"]["waiting"] == 0)
    assert box.ids_for(A) == [box.mails[0].id] * (1 if answers else 2)


def test_retry_after_is_honoured_across_a_restart(start, stack):
    until = {}

    def answer(request):
        if request.path in until:
            return 200, {}
        until[request.path] = int(request.time) + 4
        date = email.utils.formatdate(until[request.path], usegmt=True)
        status, value = {"/seconds": (429, "4"), "/date": (503, date)}[request.path]
        return status, {"Retry-After": value}

    hook = Receiver(stack, answer)
    config = "".join(rule(name=name, webhook=f"{hook.url}/{name}") for name in ("seconds", "date"))
    daemon = start(config)
    send(daemon, "total")
    assert "429" in failure(daemon, "seconds")["cause"] and failure(daemon, "date")
    wait_until_sent(start(config), 2)
    for path, earliest in until.items():
        first, second = hook.at(path)
        assert second.time >= earliest
        assert second.headers["Idempotency-Key"] == first.headers["Idempotency-Key"]
    assert [alert["failure"] for alert in alerts(daemon).values()] == [None, None]


def test_redirects_keep_the_request_and_leak_nothing(start, stack, tls, keys):
    other = Receiver(stack)
    moves = {
        "/same": (307, "/again"),
        "/again": (308, f"//127.0.0.1:{other.server_port}/end"),
        "/loop": (307, "/loop"),
        "/down": (308, f"{other.url}/plain"),
        "/ftp": (307, f"ftp://127.0.0.1:{other.server_port}/"),
        "/found": (302, f"{other.url}/moved?key=Secret"),
        SECRET_PATH: (301, f"{other.url}/v2{SECRET_PATH}"),
    }

    def answer(request):
        status, location = moves.get(request.path, (200, ""))
        return status, {"Location": location}

    hook, secure = Receiver(stack, answer), Receiver(stack, answer, tls("daemon"))
    moves["/up"] = (308, f"{secure.url}/end")
    with_login = hook.url.replace("//", "//me:Secret%40@")
    webhooks = {path: with_login + path for path in ("/same", "/up", "/loop", "/ftp", "/found")}
    webhooks |= {"moved": hook.url + SECRET_PATH, "/down": f"{secure.url}/down"}
    webhooks["wrong name"] = Receiver(stack, context=tls("elsewhere")).url
    ca = keys / "authority.pem"
    config = "".join(rule(name=name, webhook=url, ca=ca) for name, url in webhooks.items())
    daemon = start(config + rule(name="no ca", webhook=secure.url))
    send(daemon, "total")
    wait_until_sent(daemon, 2)
    for name, cause in {
        "/loop": "redirects over 5 times",
        "/down": "not https",
        "/ftp": "not https",
        "/found": "302; only 307 and 308",
        "moved": "301; only 307 and 308",
        "no ca": "set `ca`",
        "wrong name": "subject name",
    }.items():
        assert cause in failure(daemon, name)["cause"]
    hops = hook.at("/same") + hook.at("/again") + other.requests
    assert len({(each.body, each.headers["Idempotency-Key"]) for each in hops}) == 1
    login = "Basic bWU6U2VjcmV0QA=="
    logins = [each.headers["Authorization"] for each in hops + secure.at("/end")]
    assert logins == [login, login, None, None] and len(hook.at("/loop")) == 6
    assert "Secret" not in daemon.log.read_text() + json.dumps(alerts(daemon))
    assert "127.0.0.1" not in json.dumps(alerts(daemon))


def test_a_message_that_keeps_failing_is_shown_and_blocks_no_other(
    page,
    host,
    daemon,
    stack,
    tmp_path,
):
    hook = Receiver(stack, lambda request: (500 if b"poison" in request.body else 200, {}))
    name = f"a\\b\n{MARKUP}"
    (config := tmp_path / "config.toml").write_text(rule(name=name, webhook=hook.url + SECRET_PATH))
    daemon.restart("--config", config, "--http", daemon.http)
    send(daemon, "poison")
    failure(daemon, name)
    send(daemon, "later")
    wait_until_sent(daemon, 1)

    metrics = fetch(daemon, "/metrics").body
    for gauge in ("failing", "messages_waiting"):
        labels = f'alert={json.dumps(name)},channel="webhook"'
        assert f"treefall_alert_{gauge}{{{labels}}} 1\n" in metrics
    promtool = [ROOT / "build/promtool/usr/bin/promtool", "check", "metrics"]
    subprocess.run(promtool, input=metrics, text=True, check=True)

    page.goto("/")
    notice = page.locator(".notice.wrong")
    for text in (MARKUP, "just now", "1 message waiting", "the webhook answered 500"):
        expect(notice).to_contain_text(text)
    assert SECRET_PATH not in page.content()

    host.env["TREEFALL_TOKEN"] = host.cli("token", "create", "--role", "admin").stdout.strip()
    reader = host.cli("token", "create", "--role", "read", "--project", "default").stdout.strip()
    page.get_by_label("Token").fill(reader)
    press(page, "Sign in")
    expect(rows(page)).to_have_count(2)
    expect(notice).to_have_count(0)


def test_a_reload_sends_waiting_mail_with_the_corrected_settings(start, stack, tls, keys, tmp_path):
    box = Mailbox(stack, tls_context=tls("daemon"), auth_require_tls=True, auth_required=True)
    daemon = start(box.config())
    send(daemon, "total")
    assert "530" in failure(daemon)["cause"]
    corrected = box.config(user="me", password=PASSWORD, ca=keys / "authority.pem")
    (tmp_path / "config.toml").write_text(corrected)
    daemon.process.send_signal(signal.SIGHUP)
    wait_until_sent(daemon, 1)
    assert len(box.mails) == 1 and alerts(daemon)["team"]["failure"] is None


def test_a_reload_forgets_a_removed_rule(start, stack, tmp_path):
    hook = Receiver(stack, lambda _: (404, {}))
    daemon = start(rule(name="team", webhook=hook.url))
    send(daemon, "total")
    assert failure(daemon)["dropped"] == 1
    (tmp_path / "config.toml").write_text("")
    daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: not alerts(daemon))
    assert "alert_failing" not in fetch(daemon, "/metrics").body


@pytest.mark.slow
def test_every_daemon_of_a_cluster_shows_a_failure(cluster, database, stack, tmp_path):
    hook = Receiver(stack, lambda _: (503, {}))
    store = ("--store", cluster.url(database))
    first, second, bare = daemons = [Daemon(tmp_path) for _ in range(3)]
    for index, daemon in enumerate(daemons):
        daemon.config = tmp_path / f"{index}.toml"
        daemon.config.write_text("" if daemon is bare else rule(name="team", webhook=hook.url))
        stack.callback(daemon.start(*store, "--config", daemon.config).stop)
    send(bare, "total")
    assert failure(first) == failure(second) == failure(bare)

    # The leader gives the rule up, so the other daemon that has it must take over.
    leader = max(daemons, key=lambda each: metric(each, 'alerts_total{outcome="retried"}'))
    leader.config.write_text("")
    leader.process.send_signal(signal.SIGHUP)
    eventually(lambda: not alerts(bare))
    hook.answer = lambda _: (200, {})
    wait_until_sent(second if leader is first else first, 1)


@pytest.mark.parametrize(
    ("config", "error"),
    [
        (rule(webhook="https://localhost", ca="absent.pem"), ":3: ca is wrong: cannot read"),
        (rule(webhook="https://localhost", ca="/dev/null"), ":3: ca names a file that has no"),
        ("secrets = ['pin', 7]", ":1: secrets must list strings"),
        ("allow-hosts = []\nsecrets = ['a', 'b']\nquota = ['9/s', 'x=y']", ":3: quota: 'x=y'"),
        ("grpc = ['127.0.0.1:1']", ":1: grpc must be a string"),
    ],
)
def test_a_wrong_ca_or_list_is_reported_with_its_line(tmp_path, config, error):
    (tmp_path / "config.toml").write_text(config)
    assert error in refusal(tmp_path, "--config", tmp_path / "config.toml", status=2)
