"""TLS on both ports, with certificates from the openssl command."""

import http.client
import json
import ssl
import subprocess

import pytest
from harness import BUILD, ROOT, SDK_PYTHON, TIMEOUT
from test_daemon import refusal
from test_delivery import capture
from web import fetch


def certify(folder, name, *extensions, issuer=None, days=2):
    command = [
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-subj",
        f"/CN={name}",
        "-days",
        str(days),
        "-keyout",
        f"{name}.key",
        "-out",
        f"{name}.pem",
    ]
    if issuer:
        command += [
            "-CA",
            f"{issuer}.pem",
            "-CAkey",
            f"{issuer}.key",
            "-addext",
            "basicConstraints=CA:FALSE",
        ]
    for extension in extensions:
        command += ["-addext", extension]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    certify(folder, "authority")
    certify(folder, "stranger")
    certify(folder, "daemon", "subjectAltName=IP:127.0.0.1", issuer="authority")
    certify(folder, "elsewhere", "subjectAltName=DNS:elsewhere.test", issuer="authority")
    (folder / "cut.pem").write_text((folder / "authority.pem").read_text()[:300])
    return folder


def showing(keys, name):
    return "--tls-cert", keys / f"{name}.pem", "--tls-key", keys / f"{name}.key"


def test_every_sender_and_reader_uses_tls(host, daemon, keys, any_python):
    daemon.restart(*showing(keys, "daemon"))
    authority = str(keys / "authority.pem")
    capture(host, any_python, settings=f"tls_ca={authority!r}", end="assert treefall.flush(60)")
    host.write("ca.pem", (keys / "authority.pem").read_bytes())
    host.cli("run", "--tls-ca", "ca.pem", "--", "sh", "-c", "cd /; kill -SEGV $$", status=None)
    source = host.write(
        "app.cc",
        """
        #include <stdexcept>
        #include <treefall/treefall.h>
        int main(int, char** argv) {
          treefall::Init({}, treefall::Tls{argv[1]});
          treefall::Capture(std::runtime_error("from C++"));
          return treefall::Flush(std::chrono::seconds(60)) ? 0 : 1;
        }""",
    )
    include, lib = ROOT / "agent/cpp/include", BUILD / "lib"
    subprocess.run(
        [
            "g++",
            source,
            "-o",
            host.folder / "app",
            f"-I{include}",
            f"-L{lib}",
            "-ltreefall",
            f"-Wl,-rpath,{lib}",
        ],
        check=True,
    )
    host.call("./app", authority)

    host.env["TREEFALL_TLS_CA"] = authority
    dsn = host.cli("project", "add", "default").stdout.strip()
    assert dsn.startswith("https://")
    program = f"import sentry_sdk as s; s.init({dsn!r}, shutdown_timeout=100)\n"
    program += "s.capture_message('x' * 900)"
    host.run(SDK_PYTHON, program, env={"no_proxy": "*", "SSL_CERT_FILE": authority})
    host.wait_for(4)

    token = host.cli("token", "create", "--role", "admin").stdout.strip()
    context = ssl.create_default_context(cafile=authority)
    connection = http.client.HTTPSConnection(daemon.http, timeout=TIMEOUT, context=context)
    connection.request(
        "POST",
        "/api/v1/sign-in",
        json.dumps({"token": token}),
        {"Content-Type": "application/json"},
    )
    assert connection.getresponse().getheader("Set-Cookie").endswith("; Secure")
    connection.close()
    assert fetch(daemon, "/healthz").body == "this port speaks TLS; use https://\n"
    host.call("treefalld", "--probe", "--http", daemon.http, *showing(keys, "daemon"))


@pytest.mark.parametrize(
    ("shown", "trusted", "cause"),
    [
        ("daemon", "stranger", "no authority in"),
        ("daemon", "system", "no authority in this system"),
        ("elsewhere", "authority", "for another name"),
        ("daemon", None, "if it has TLS"),
        (None, "authority", "the daemon has no TLS"),
        ("daemon", "cut", "no certificate that can be read"),
        ("daemon", "absent", "cannot read the CA certificates"),
    ],
)
def test_a_daemon_that_cannot_be_verified_is_sent_nothing(
    host, daemon, keys, any_python, shown, trusted, cause
):
    daemon.restart(*(showing(keys, shown) if shown else ()))
    env = (
        {"TREEFALL_TLS": "1"}
        if trusted == "system"
        else {"TREEFALL_TLS_CA": trusted and str(keys / f"{trusted}.pem")}
    )
    assert cause in host.cli("issues", env=env, status=1).stderr
    done = capture(host, any_python, 2, end="assert not treefall.flush(3)", env=env)
    assert done.stderr.count(cause) == 1

    daemon.restart(*showing(keys, "daemon"))
    host.env["TREEFALL_TLS_CA"] = str(keys / "authority.pem")
    capture(host, any_python, 0)
    assert [report["id"] for report in host.wait_for(2)] == done.stdout.split()


def test_a_key_that_does_not_fit_is_named(tmp_path, keys):
    flags = showing(keys, "daemon")
    assert "tls-key must name" in refusal(tmp_path, *flags[:2], status=2)
    assert "not the key of" in refusal(tmp_path, *flags[:3], keys / "stranger.key", status=2)
