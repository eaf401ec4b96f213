"""Alerts, against a webhook and a mail server on loopback."""

import email
import email.policy
import http.server
import json
import subprocess
import threading

import pytest
from aiosmtpd.controller import Controller
from harness import BUILD, TIMEOUT, Daemon, eventually
from ports import free_address
from web import api, change, issue_of, metric, send

INJECTION_MESSAGE = "<!channel> <@U1|x> @here & *b*\r\nBcc: thief@other.example\r\n\r\n.\r\né\udcff"


class Webhook(http.server.ThreadingHTTPServer):
    """A webhook receiver that responds with `status` once `may_respond` is set.

    `accepted` holds the request bodies that got a 200, and `refused` holds the others.
    """

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = self.server.status
            (self.server.accepted if status == 200 else self.server.refused).append(body)
            self.server.may_respond.wait(TIMEOUT)
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.status, self.accepted, self.refused, self.may_respond = 200, [], [], threading.Event()
        self.may_respond.set()
        self.url = f"http://127.0.0.1:{self.server_port}/hook"

    def events(self, count):
        """Waits for `count` alerts, and returns (event, first issue's function) for each."""
        eventually(lambda: len(self.accepted) >= count)
        return [(each["event"], each["issues"][0]["issue"]["function"]) for each in self.accepted]


@pytest.fixture
def hook():
    with Webhook() as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield server
        server.may_respond.set()
        server.shutdown()


@pytest.fixture
def start(tmp_path, hook):
    """A function that starts or restarts the daemon with one alert rule, given as TOML."""
    daemon = Daemon(tmp_path)

    def start_with(settings="", destination=f'webhook = "{hook.url}"'):
        daemon.stop()
        (tmp_path / "config.toml").write_text(f"[[alerts]]\n{settings}\n{destination}")
        public_url = ("--public-url", "https://errors.example")
        return daemon.start("--config", tmp_path / "config.toml", *public_url)

    yield start_with
    daemon.stop()


def test_a_new_issue_and_its_regression_each_alert_once(start, hook):
    daemon = start()
    send(daemon, "total", 5000)
    assert hook.events(1) == [("new", "total")]
    issue = issue_of(daemon, "total")["id"]
    assert hook.accepted[0]["url"] == f"https://errors.example/issues/{issue}"
    assert hook.accepted[0]["title"] == "New issue in default: KeyError: 'sku'"
    change(daemon, "resolve", issue)
    send(daemon, "total", 500)
    hook.events(2)
    send(daemon, "last")
    assert hook.events(3) == [("new", "total"), ("regressed", "total"), ("new", "last")]


def test_alerts_are_filtered_by_query_and_by_event(start, hook):
    daemon = start('query = "environment:production"\non = "new"')
    send(daemon, "elsewhere", environment="staging")
    send(daemon, "total", environment="production")
    hook.events(1)
    change(daemon, "resolve", issue_of(daemon, "total")["id"])
    send(daemon, ["total", "last"], environment="production")
    assert hook.events(2) == [("new", "total"), ("new", "last")]


def test_an_alert_waits_until_the_issue_has_a_report_that_matches_the_query(start, hook):
    daemon = start('query = "environment:production"')
    for index, event in enumerate(["new", "regressed"]):
        send(daemon, "total", environment="staging")
        send(daemon, f"mark{index}", environment="production")
        assert hook.events(2 * index + 1)[2 * index :] == [("new", f"mark{index}")]
        send(daemon, "total", environment="production")
        assert hook.events(2 * index + 2)[-1] == (event, "total")
        change(daemon, "resolve", issue_of(daemon, "total")["id"])


def test_a_spike_is_measured_against_the_usual_rate(start, hook):
    daemon = start('on = ["spike"]\nspike-reports = 20\nspike-window = "20s"')
    send(daemon, ["quiet", "busy", "small"], ago=3600)
    send(daemon, "busy", 600, ago=100)
    send(daemon, "small", 19)
    send(daemon, ["busy", "quiet"], 50)
    eventually(lambda: metric(daemon, 'alerts_total{outcome="sent"}'))
    assert hook.events(1) == [("spike", "quiet")]


def test_many_new_issues_send_one_summary(start, hook):
    daemon = start()
    send(daemon, [f"f{index}" for index in range(1500)])
    hook.events(1)
    (summary,) = hook.accepted
    assert (summary["event"], summary["counts"]) == ("summary", {"new": 1500})
    assert len(summary["issues"]) == 10


def test_an_alert_is_retried_and_survives_a_killed_daemon(start, hook):
    hook.status = 503
    daemon = start()
    send(daemon, "first")
    eventually(lambda: len(hook.refused) >= 2)
    send(daemon, "second")
    daemon.process.kill()
    hook.status = 200
    start()
    assert hook.events(2) == [("new", "first"), ("new", "second")]
    assert {each["id"] for each in hook.refused} == {hook.accepted[0]["id"]}


def test_a_refused_alert_does_not_block_the_next(start, hook):
    hook.status = 404
    daemon = start()
    send(daemon, "first")
    eventually(lambda: metric(daemon, 'alerts_total{outcome="abandoned"}'))
    hook.status = 200
    send(daemon, "second")
    assert hook.events(1) == [("new", "second")]
    assert "answered 404" in daemon.log.read_text() and hook.url not in daemon.log.read_text()


def test_a_hung_receiver_blocks_neither_ingest_nor_shutdown(start, hook):
    hook.may_respond.clear()
    daemon = start()
    send(daemon, "first")
    hook.events(1)
    send(daemon, "second", 100)
    assert api(daemon, "status")["projects"][0]["reports"] == 101
    assert daemon.stop() == 0


def test_a_new_rule_does_not_alert_on_past_events(start, hook):
    send(start('name = "before"\nquery = "nothing"'), "past")
    send(start('name = "after"'), "now")
    assert hook.events(1) == [("new", "now")]


def test_a_message_cannot_mention_anyone_in_slack(start, hook):
    send(start('format = "slack"'), "<!everyone>", message=INJECTION_MESSAGE)
    (sent,) = eventually(lambda: hook.accepted)
    link, body = (block["text"] for block in sent["blocks"])
    assert link["text"].startswith("*<https://errors.example/issues/")
    assert body["type"] == "plain_text" and "&lt;!channel&gt;" in body["text"]
    assert not any(mark in sent["text"] + body["text"] for mark in ("<", "@here"))


def test_mail_is_retried_and_a_message_cannot_add_a_header(start):
    class Mailbox:
        attempts = 0

        async def handle_DATA(self, server, session, envelope):
            self.attempts += 1
            if self.attempts == 1:
                return "451 later"
            received.append(envelope)
            return "250 OK"

    received, address = [], free_address()
    server = Controller(Mailbox(), "127.0.0.1", int(address.split(":")[1]), server_hostname="mail")
    server.start()
    try:
        destination = f'[mail]\nserver = "smtp://{address}"\nfrom = "treefall@errors.example"'
        daemon = start('to = ["a@errors.example", "b@errors.example"]', destination)
        send(daemon, "total", message=INJECTION_MESSAGE)
        (envelope,) = eventually(lambda: received)
    finally:
        server.stop()
    mail = email.message_from_bytes(envelope.content, policy=email.policy.strict)
    assert envelope.rcpt_tos == ["a@errors.example", "b@errors.example"] and "Bcc" not in mail
    assert mail["Subject"].startswith("[Treefall] New issue in default: KeyError: <!channel>")
    assert f"https://errors.example/issues/{issue_of(daemon, 'total')['id']}" in mail.get_content()
    assert "é" in mail["Subject"]


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ("", ":1: an alert needs"),
        ('webhok = "http://localhost"', ":2: webhok is no key here"),
        ('webhook = "file:///x"', ":2: webhook must be an http"),
        ('to = "a@errors.example"', ":2: to needs a [mail] table"),
        ('to = "a@errors.example\\nBcc: b"', ":2: to must be bare"),
        ('webhook = "http://localhost"\nquery = "is:odd"', ":3: query is wrong"),
        ('webhook = "http://localhost"\non = ["old"]', ":3: on has 'old'"),
        ('webhook = "http://localhost"\nwindow = 5', ":3: window must be a time"),
    ],
)
def test_an_invalid_alert_setting_is_reported_with_its_line(tmp_path, settings, error):
    (tmp_path / "config.toml").write_text(f"[[alerts]]\n{settings}")
    command = [BUILD / "bin/treefalld", "--data", tmp_path, "--config", tmp_path / "config.toml"]
    completed = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert completed.returncode == 2 and error in completed.stderr
