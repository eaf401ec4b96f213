"""No secret that reaches the daemon or `import` is stored, logged or sent on in an alert."""

import email
import email.policy
import json
import re
import sqlite3
import threading

import pytest
import zstandard
from aiosmtpd.controller import Controller
from harness import SDK_PYTHON, eventually
from ports import free_address
from protocol_client import Client, report
from test_alerts import Webhook
from test_otlp import run_sdk
from test_sentry import post, stored
from translators import NODE_MODULES

# Every secret in this file has "zq", or is this card's number.
SECRET = re.compile(rb"[ -~]{0,60}(?:zq[a-z]{3}|4111.?1111.?1111.?1111)[ -~]{0,20}")
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
TRACE_ID = "4bf92f3577b34da6a3ce929d0e0e4736"


def leaks(daemon):
    """Stops the daemon, and returns the secrets in its files and in its compressed values."""
    daemon.stop()
    texts = [path.read_bytes() for path in [daemon.log, *daemon.data.glob("treefall.db*")]]
    database = sqlite3.connect(daemon.data / "treefall.db")
    database.text_factory = bytes
    for (table,) in database.execute(
        "SELECT name FROM sqlite_schema WHERE rootpage AND type = 'table'"
    ).fetchall():
        for row in database.execute(f'SELECT * FROM "{table.decode()}"'):
            for value in row:
                if isinstance(value, bytes) and value[1:5] == ZSTD_MAGIC:
                    texts.append(zstandard.ZstdDecompressor().decompressobj().decompress(value[1:]))
    database.close()
    assert any(b"[masked]" in text for text in texts)
    return [found for text in texts for found in SECRET.findall(text)]


def dsn_of(host):
    return host.cli("project", "add", "default").stdout.strip()


PYTHON_SDK = """
import io, logging, os, threading, sentry_sdk
from sentry_sdk.integrations.logging import EventHandler
from sentry_sdk.integrations.wsgi import SentryWsgiMiddleware
sentry_sdk.init(os.environ["DSN"], shutdown_timeout=100,
    data_collection={"stack_frame_variables": True})
logging.root.addHandler(EventHandler())
threading.current_thread().name = "poll amqp://app:zqthread1@mq/jobs"
sentry_sdk.set_tag("upstream", "https://ann:zqtag1@pay.example")
sentry_sdk.set_tag("order_id", "4000056655665556")
sentry_sdk.set_extra("form", {"user": "ann", "iban": "zqiban", "deep": [{"pw": "zqdeep, 'x'"}]})
sentry_sdk.set_context("db", {"statement": "INSERT INTO u (name, pwd) VALUES ('ann', 'zqsql')"})
signed = "https://s3.example/a?X-Amz-Expires=60&X-Amz-Signature=zqsigned0123456789"
logging.error("%(user)s sent %(db_pass)s", {"user": "ann", "db_pass": "zqparam"})

def login(user, passphrase, options):
    raise ValueError(f"{user} has no {passphrase} for card 4111 1111 1111 1111")

def app(environ, start):
    sentry_sdk.add_breadcrumb(message="GET " + signed, data={"http.query": "sig=zqazure%2B1"})
    login("ann", "zqlocal", {"db": {"host": "db", "stripe_key": "zqnested"}})

request = {"REQUEST_METHOD": "GET", "SERVER_NAME": "shop", "SERVER_PORT": "80", "PATH_INFO": "/pay",
    "QUERY_STRING": "page=2&code=zqquery12", "HTTP_X_AUTH_TOKEN": "zqheader",
    "wsgi.input": io.BytesIO(), "HTTP_COOKIE": "sid=zqcookie", "wsgi.url_scheme": "http"}
try:
    SentryWsgiMiddleware(app)(request, None)
except ValueError:
    pass
"""

NODE_SDK = """
const Sentry = require("@sentry/node");
Sentry.init({ dsn: process.env.DSN });
function connect(options) {
  const password = "zqsource1";  // or postgres://app:zqcomment1@db
  const token = readToken(options);
  throw new Error(`no login with ${password} at mysql://app:zqtemplate1@db`);
}
function readToken() {}
try {
  connect({ apiKey: 'zqoption' });
} catch (error) {
  Sentry.captureException(error, {
    fingerprint: ["{{ default }}", "redis://:zqpart1@cache"],
    extra: { headers: [["Authorization", "zqpair"]], body: { card: 4111111111111111 } },
  });
}
Sentry.flush(100000);
"""


def test_sentrys_sdks(host, daemon):
    daemon.restart("--secrets", "iban")
    env = {"DSN": dsn_of(host), "no_proxy": "*", "NODE_PATH": str(NODE_MODULES)}
    script = host.write("app.py", PYTHON_SDK)
    host.call(SDK_PYTHON, script, "--password", "zqargv", "--token=zqflag", "-v", env=env)
    env["no_proxy"] = "127.0.0.1"
    host.call(NODE_MODULES / ".bin/node", host.write("app.js", NODE_SDK), env=env)
    logged, python, node = host.reports()
    assert logged["message"] == "ann sent [masked]"
    assert python["message"] == "ann has no [masked] for card [masked]"
    assert python["tags"]["order_id"] == "4000056655665556"
    assert "page=2" in python["details"]["request.query_string"]
    assert "X-Amz-Expires=60" in python["breadcrumbs"][0]["message"]
    assert node["message"] == "no login with [masked] at mysql://app:[masked]@db"
    assert "const token = readToken(options);" in host.cli("show", node["id"]).stdout
    assert leaks(daemon) == []


@pytest.mark.parametrize("protocol", ["grpc", "http"])
def test_opentelemetrys_sdk(host, daemon, protocol):
    daemon.restart("--secrets", "iban", "--not-secrets", "lexer.token")
    program = """
resource = resource.merge(Resource({
    "process.command_args": ["app", "--password", "zqargs", "--token=zqargs b", "--port", "80"],
    "process.command_line": "app " + "x" * 490 + " --password zqline --port 80"}))
traces = TracerProvider(resource=resource)
traces.add_span_processor(SimpleSpanProcessor(spans))
attributes = {"db.query.text": "alter role app with password 'zqsql'", "iban": "zqiban",
    "db.query.parameter.0": "zqparam", "http.request.header.cookie": ["a=zqcookie"],
    "url.full": "https://blob.example/a?sv=1&sig=zqsig%2F12", "lexer.token": "comma"}
tracer = traces.get_tracer("shop")
with tracer.start_as_current_span("GET /?token=zqspan1", attributes=attributes) as span:
    span.record_exception(OSError("zqargs is wrong"))
told = {"exception.type": "Error", "exception.message": "4111111111111111", "user": {"pw": "zqmap"},
    "exception.stacktrace": "Error: Bearer zqstack12\\n    at pay (https://a:zqurl1@shop/a.js:1:2)"}
logger.emit(body={"event": "pay", "api_key": "zqbody"}, attributes=told)
"""
    run_sdk(host, daemon, protocol, program)
    spanned, logged = host.reports()
    assert spanned["message"] == "[masked] is wrong"
    details = spanned["details"]
    assert details["process.command_args"] == (
        "[app, --password, [masked], --token=[masked], --port, 80]"
    )
    assert details["lexer.token"] == "comma" and len(spanned["tags"]["trace_id"]) == 32
    assert logged["details"]["message"] == "{event: pay, api_key: [masked]}"
    assert leaks(daemon) == []


def test_alerts_have_no_secret(daemon, tmp_path):
    class Mailbox:
        async def handle_DATA(self, server, session, envelope):
            mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    mails, address = [], free_address()
    smtp = Controller(Mailbox(), "127.0.0.1", int(address.split(":")[1]), server_hostname="mail")
    smtp.start()
    with Webhook() as hook:
        threading.Thread(target=hook.serve_forever, args=[0.05]).start()
        try:
            (tmp_path / "config.toml").write_text(
                f'[[alerts]]\nwebhook = "{hook.url}"\n[[alerts]]\nto = "a@errors.example"\n'
                f'[mail]\nserver = "smtp://{address}"\nfrom = "treefall@errors.example"'
            )
            daemon.restart("--config", tmp_path / "config.toml")
            event = {"message": "no login with password=zqalert", "transaction": "a?token=zqroute"}
            post(daemon, json.dumps(event).encode(), path="/api/1/store/?sentry_key=k")
            eventually(lambda: mails and hook.accepted)
        finally:
            hook.shutdown()
            smtp.stop()
    for text in (mails[0]["Subject"], mails[0].get_content(), json.dumps(hook.accepted)):
        assert "no login with password=[masked]" in text and "zq" not in text
    assert leaks(daemon) == []


def test_failures_that_differ_only_in_a_secret_are_one_issue(daemon):
    def events(secret):
        frame = {"filename": "a.js", "lineno": 9, "context_line": f"pay({{token: '{secret}'}})"}
        frames = {"stacktrace": {"frames": [frame]}}
        return [
            {"message": f"password={secret} is wrong"},
            {"message": f"{secret} is wrong", "extra": {"password": secret}},
            {"exception": [{"type": "E", "value": f"password={secret}"}]},
            {"message": "a", "fingerprint": [f"api_key={secret}"]},
            {"message": "x" * 300 + f" api_key={secret}", "fingerprint": ["{{ message }}"]},
            {"platform": "node", "exception": [{"type": "E"} | frames]},
        ]

    first, second = (
        [stored(daemon, event)["issues"][0] for event in events(secret)]
        for secret in ("zqfirst", "zqsecond-27")
    )
    assert first == second and len(set(first)) == len(first)
    assert leaks(daemon) == []


LOG = """\
2026-03-01T10:00:00Z ERROR failed
Traceback (most recent call last):
  File "/srv/pay.py", line 7, in pay
    charge("4111111111111111", stripe_key="zqstripe", iban="zqiban", password="zqliteral")
ValueError: zqliteral iban=zqother token=comma 4111111111111111 -----BEGIN PRIVATE KEY-----
zqpem+MIIEvQIBADANBgkqhkiG9w0BAQEFAASC
-----END PRIVATE KEY-----
"""


def test_import_takes_names_and_keeps_its_ids(host, daemon):
    log = host.write("app.log", LOG)
    host.cli("import", "--secrets", "iban", log, env={"TREEFALL_NOT_SECRETS": "token"})
    imported = host.report()
    assert imported["message"].startswith("[masked] iban=[masked] token=comma [masked] -----BEGIN")
    # The last release gave it this id, although it masked less.
    assert imported["id"] == "1c0a5643b909140316c91c014333f94f"
    assert "1 had been stored before" in host.cli("import", "--secrets", "iban", log).stdout
    assert leaks(daemon) == []


def test_the_daemons_names_hold_for_every_sender(host, daemon, any_python):
    daemon.restart("--secrets", "iban")
    program = f"""
        import treefall
        treefall.init(not_secrets=["token", "parcel"])
        def pay(iban, token, parcel, form):
            raise ValueError(f"{{iban}} token={{token}} parcel={{parcel}} {TRACE_ID}")
        try:
            pay("zq" + "local", "comma", "40000566" + "55665556", {{"to": {{"iban": "zqnested"}}}})
        except ValueError as error:
            treefall.capture(error)
        assert treefall.flush(100)
    """
    host.run(any_python, program)
    sent = host.report()
    assert sent["message"] == f"[masked] token=comma parcel=4000056655665556 {TRACE_ID}"
    assert sent["exceptions"][0]["frames"][-1]["locals"]["token"] == "'comma'"
    host.cli("import", host.write("app.log", LOG))
    assert leaks(daemon) == []


def test_a_hand_written_sender_is_masked_in_full(daemon):
    sent = report(b"zqlocal is wrong")
    variables = [{"name": b"password", "value": b"'zqlocal'"}]
    sent["exceptions"][0]["locals"] = [{"variables": variables}]
    with Client(daemon.address) as client:
        client.ingest(sent)
        assert client.get(sent).exceptions[0].message == b"[masked] is wrong"
    assert leaks(daemon) == []
