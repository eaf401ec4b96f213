"""Access control: every RPC and route against every kind of token, and the token lifecycle."""

import base64
import hashlib
import json
import subprocess
from types import SimpleNamespace
from urllib.parse import urlencode

import grpc
import pytest
from google.protobuf.message_factory import GetMessageClass
from harness import SDK_PYTHON, TIMEOUT, Daemon, eventually
from protocol_client import Client
from test_delivery import capture
from test_otlp import run_sdk
from web import fetch, send

CONFIGURED_TOKEN = "a-token-from-the-environment"
ROLES = {"ingest": 1, "read": 2, "admin": 3}
# A valid kind is "ROLE SCOPE". Every request is about the project "shop". The scope "own" is a
# token for "shop", "other" is a token for "blog", and "all" is a token for every project.
TOKEN_KINDS = ["none", "unknown", "revoked"] + [
    f"{role} {scope}" for role in ROLES for scope in ("all", "own", "other")
]


def token_kinds(*roles, scopes=("all", "own")):
    return {f"{role} {scope}" for role in roles for scope in scopes}


ALL_SCOPES = ("all", "own", "other")
ANYONE = set(TOKEN_KINDS)
INGEST = token_kinds("ingest", "admin")
READ = token_kinds("read", "admin")
ADMIN = token_kinds("admin")
# For requests that name no project, or in which the token's project overrides the one named.
ANY_INGEST = token_kinds("ingest", "admin", scopes=ALL_SCOPES)
ANY_READ = token_kinds("read", "admin", scopes=ALL_SCOPES)

# The kinds of token that may call each RPC and each HTTP route.
RPCS = {
    "IngestService/Ingest": INGEST,
    "LogsService/Export": ANY_INGEST,
    "TraceService/Export": ANY_INGEST,
    "UploadService/Upload": ADMIN,
    "DownloadService/GetDebugFile": READ,
    "LocateService/Locate": ANY_READ,
    "QueryService/ListIssues": READ,
    "QueryService/GetIssue": READ,
    "QueryService/ListReports": READ,
    "QueryService/GetReport": READ,
    "QueryService/FormatTraceback": READ,
    "QueryService/GetTree": READ,
    "QueryService/GetStats": READ,
    "QueryService/Tail": READ,
    "AdminService/SetStatus": ADMIN,
    "AdminService/Merge": ADMIN,
    "AdminService/Unmerge": ADMIN,
    "AdminService/Split": ADMIN,
    "AdminService/PreviewSplit": READ,
    "AdminService/ListLibraries": READ,
    "AdminService/UpdateLibraries": ADMIN,
    "AdminService/AddProject": ADMIN,
    "AdminService/DeleteProject": ADMIN,
    "AdminService/CreateToken": ADMIN,
    "AdminService/ListTokens": ADMIN,
    "AdminService/RevokeToken": ADMIN,
    "AdminService/ListProjects": ANY_READ,
    "AdminService/Backup": {"admin all"},
    "Health/Check": ANYONE,
    "Health/Watch": ANYONE,
    "ServerReflection/ServerReflectionInfo": ANYONE,
}
ROUTES = {
    "POST /api/*/envelope/": INGEST,
    "POST /api/*/store/": INGEST,
    "POST /v1/logs": ANY_INGEST,
    "POST /v1/traces": ANY_INGEST,
    "GET /metrics": token_kinds("read", "admin", scopes=["all"]),
    "GET /healthz": ANYONE,
    "GET /readyz": ANYONE,
    "GET /": ANYONE,
    "GET /fleet": ANYONE,
    "GET /issues/*": ANYONE,
    "GET /reports/*": ANYONE,
    "GET /assets/*": ANYONE,
    "GET /api/v1/routes": ANYONE,
    "POST /api/v1/sign-in": ANY_READ,
    "POST /api/v1/sign-out": ANYONE,
    "POST /api/v1/issues/resolve": ADMIN,
    "POST /api/v1/issues/ignore": ADMIN,
    "POST /api/v1/issues/reopen": ADMIN,
    "POST /api/v1/issues/merge": ADMIN,
    "POST /api/v1/issues/unmerge": ADMIN,
    "POST /api/v1/issues/split": ADMIN,
    "POST /api/v1/libraries/add": ADMIN,
    "POST /api/v1/libraries/remove": ADMIN,
    "GET /api/v1/libraries": READ,
    "GET /api/v1/issues/*/split": READ,
    "GET /api/v1/status": READ,
    "GET /api/v1/alerts": token_kinds("read", "admin", scopes=["all"]),
    "GET /api/v1/overview": READ,
    "GET /api/v1/fleet": READ,
    "GET /api/v1/stats": READ,
    "GET /api/v1/tree": READ,
    "GET /api/v1/issues": READ,
    "GET /api/v1/issues/*": READ,
    "GET /api/v1/issues/*/tags": READ,
    "GET /api/v1/reports": READ,
    "GET /api/v1/reports/*": READ,
    "GET /api/v1/reports/*/traceback": READ,
    "GET /api/v1/reports/*/view": READ,
}


def populate(folder):
    """Starts a daemon with one report in each of two projects, and creates a token of each kind."""
    daemon = Daemon(folder).start()
    send(daemon, "checkout", project="shop", message="of the shop")
    send(daemon, "publish", project="blog", message="of the blog", host="blog-host")
    daemon.restart(env={"TREEFALLD_ADMIN_TOKEN": CONFIGURED_TOKEN})
    tokens = {"none": "", "unknown": "tfa_" + "0" * 40}
    with Client(daemon.address, CONFIGURED_TOKEN) as client:
        for kind in TOKEN_KINDS[3:]:
            role, scope = kind.split()
            project = {"all": "", "own": "shop", "other": "blog"}[scope]
            tokens[kind] = client.call("CreateToken", role=ROLES[role], project=project).secret
        tokens["revoked"] = client.call("CreateToken", role=ROLES["admin"]).secret
        client.call("RevokeToken", id=tokens["revoked"].encode())
        reports = {each.project: each for each in client.call("ListReports").reports}
    return SimpleNamespace(daemon=daemon, tokens=tokens, reports=reports)


@pytest.fixture
def secured(tmp_path):
    """A `daemon` that requires tokens, with its `tokens` by kind and its `reports` by project."""
    setup = populate(tmp_path)
    yield setup
    setup.daemon.stop()


def served_methods(client):
    """Returns {key in RPCS: (path, empty request)} for each RPC that the daemon serves."""
    # Reflection lists these services but has no descriptors for them, so their request is None.
    without_descriptors = {
        "LogsService": ["Export"],
        "TraceService": ["Export"],
        "Health": ["Check", "Watch"],
    }
    found = {}
    for service in client.reflection.get_services():
        short_name = service.split(".")[-1]
        requests = dict.fromkeys(without_descriptors.get(short_name, [])) or {
            method.name: GetMessageClass(method.input_type)()
            for method in client.pool.FindServiceByName(service).methods
        }
        for name, request in requests.items():
            found[f"{short_name}/{name}"] = (f"/{service}/{name}", request)
    return found


def call_rpc(client, path, request, token):
    """Returns the bytes of the first response, or the status code if the call fails."""
    metadata = [("authorization", f"Bearer {token}")] if token else []
    responses = client.channel.unary_stream(path)(request, metadata=metadata, timeout=TIMEOUT)
    try:
        return next(responses, b"")
    except grpc.RpcError as error:
        return error.code()
    finally:
        responses.cancel()


def expected_refusal(kind, unauthenticated, denied):
    return unauthenticated if kind in TOKEN_KINDS[:3] else denied


def test_every_rpc_against_every_kind_of_token(secured):
    refusals = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)
    with Client(secured.daemon.address) as client:
        methods = served_methods(client)
        assert set(methods) == set(RPCS), "each RPC needs a row in RPCS"
        # DeleteProject revokes the project's tokens, so it is the last RPC. For each RPC, the
        # tokens that must be refused go first, and "admin all" goes last.
        for name in sorted(methods, key=lambda name: "DeleteProject" in name):
            path, request = methods[name]
            if hasattr(request, "project"):
                request.project = "shop"
            elif name.endswith("Project"):
                request.name = "shop"
            body = request.SerializeToString() if request is not None else b""
            for kind in sorted(
                TOKEN_KINDS, key=lambda kind: (kind in RPCS[name], kind == "admin all")
            ):
                response = call_rpc(client, path, body, secured.tokens[kind])
                if kind in RPCS[name]:
                    assert response not in refusals, (name, kind)
                else:
                    assert response == expected_refusal(kind, *refusals), (name, kind)


def call_route(secured, route, token, cookie=False, project="shop", **parameters):
    method, path = route.split()
    report = secured.reports["shop"]
    headers = {"content_type": "application/json"}
    body = {"project": project, "ids": [report.issues[0]], "token": token, "libraries": []}
    if path.startswith("/api/*"):
        path, parameters = path.replace("*", "2"), {"sentry_key": token}
    elif cookie:
        headers["cookie"] = cookie
    elif token:
        headers["authorization"] = f"Bearer {token}"
    path = path.replace("*", "app.js" if "assets" in path else report.id.hex())
    target = f"{path}?{urlencode({'project': project} | parameters)}"
    return fetch(
        secured.daemon, target, method, json.dumps(body) if method == "POST" else None, **headers
    )


def test_every_route_against_every_kind_of_token(secured):
    listed = json.loads(fetch(secured.daemon, "/api/v1/routes").body)["routes"]
    assert {f"{row['method']} {row['path']}" for row in listed} == set(ROUTES), (
        "each route needs a row in ROUTES"
    )
    for route, allowed in ROUTES.items():
        for kind in TOKEN_KINDS:
            status = call_route(secured, route, secured.tokens[kind]).status
            if kind in allowed:
                assert status in (200, 400), (route, kind)
            elif kind == "none" and "/api/*" in route:
                assert status == 403
            else:
                assert status == expected_refusal(kind, 401, 403), (route, kind)


def test_a_token_for_one_project_finds_nothing_of_another(secured):
    token, report = secured.tokens["admin other"], secured.reports["shop"]
    queries = [
        "",
        "project:shop",
        "-project:blog",
        "project:s*",
        "project:blog project:shop",
        'PROJECT:"shop"',
        f"project:blog issue:{report.issues[0][:6]}",
        "project:blog",
    ]
    for route in ROUTES:
        for query in queries:
            response = call_route(
                secured, route, token, project="", query=query, id=report.id.hex(), by="release"
            )
            if "/api/v1" in route:
                assert "shop" not in response.body and "checkout" not in response.body, (
                    route,
                    query,
                )
    assert (
        "of the blog"
        in call_route(secured, "GET /api/v1/issues", token, project="", query="project:blog").body
    )

    with Client(secured.daemon.address) as client:
        for name, (path, request) in served_methods(client).items():
            is_checked = any(word in name for word in ("Query", "List", "Set", "Split"))
            for query in queries if is_checked else []:
                fields = {
                    "query": query.encode(),
                    "id": report.id.hex().encode(),
                    "by": 1 if "Split" in name else b"project",
                    "recent": 9,
                    "ids": [report.id.hex().encode()],
                    "status": 2,
                }
                known = {field: value for field, value in fields.items() if hasattr(request, field)}
                response = call_rpc(client, path, type(request)(**known).SerializeToString(), token)
                assert not isinstance(response, bytes) or b"shop" not in response, (name, query)
    issues = json.loads(call_route(secured, "GET /api/v1/issues", CONFIGURED_TOKEN).body)["issues"]
    assert {issue["status"] for issue in issues} == {"open"}


def test_a_cookie_has_its_tokens_rights_but_is_not_a_token(secured):
    token = secured.tokens["read own"]
    header = call_route(secured, "POST /api/v1/sign-in", token).getheader("Set-Cookie")
    cookie = header.split(";")[0]
    assert "HttpOnly" in header and "SameSite=Strict" in header and token not in header
    for route, allowed in ROUTES.items():
        if "/api/v1" in route and "sign" not in route:
            assert (call_route(secured, route, "", cookie).status != 403) == (
                "read own" in allowed
            ), route
    assert call_route(secured, "GET /api/v1/issues", "", f"theme=dark; {cookie}").status == 200
    assert call_route(secured, "GET /api/v1/issues", cookie.split("=")[1]).status == 401
    with Client(secured.daemon.address, CONFIGURED_TOKEN) as client:
        client.call("RevokeToken", id=token.encode())
    assert call_route(secured, "GET /api/v1/issues", "", cookie).status == 401


def create_token(host, role, *flags):
    return host.cli("token", "create", "--role", role, *flags).stdout.strip()


@pytest.fixture
def admin(host):
    """The host, with the daemon's first admin token in its environment."""
    host.env["TREEFALL_TOKEN"] = create_token(host, "admin")
    return host


def test_a_token_is_created_listed_stored_hashed_and_revoked(host, daemon):
    assert "the first must be" in host.cli("token", "create", "--role", "read", status=1).stderr
    first = create_token(host, "admin", "--name", "\x1b[31mops")
    assert "needs a token" in host.cli("issues", status=1).stderr
    host.env["TREEFALL_TOKEN"] = first
    reader = create_token(host, "read", "--project", "shop")
    daemon.restart()
    listed = host.rows("token", "list", "--json")
    assert [(row["role"], row["project"]) for row in listed] == [("admin", None), ("read", "shop")]
    assert "\x1b" not in host.cli("token", "list").stdout

    stored = b"".join(path.read_bytes() for path in [*daemon.data.iterdir(), daemon.log])
    for token in (first, reader):
        assert hashlib.sha256(token.encode()).digest() in stored
        random_part = token.split("_")[1]
        assert not any(
            form in stored
            for form in (
                random_part.encode(),
                bytes.fromhex(random_part),
                base64.b64encode(token.encode()),
            )
        )

    host.cli("issues", "--token", reader)
    assert "last admin token" in host.cli("token", "revoke", listed[0]["id"], status=1).stderr
    host.cli("token", "revoke", listed[1]["id"][:6])
    assert "has been revoked" in host.cli("issues", "--token", reader, status=1).stderr


def test_a_lost_admin_token_is_replaced_through_a_file(admin, daemon):
    file = admin.write("token", f"{CONFIGURED_TOKEN}\r\n".encode("utf-8-sig"))
    daemon.restart("--admin-token-file", file)
    new = create_token(admin, "admin", "--token", CONFIGURED_TOKEN)
    daemon.restart()
    admin.cli("issues", "--token", CONFIGURED_TOKEN, status=1)
    admin.cli("issues", "--token", new)


def test_a_daemon_once_configured_with_a_token_always_requires_one(host, daemon):
    daemon.restart(env={"TREEFALLD_ADMIN_TOKEN": CONFIGURED_TOKEN})
    assert (
        "a setting"
        in host.cli(
            "token", "revoke", CONFIGURED_TOKEN, "--token", CONFIGURED_TOKEN, status=1
        ).stderr
    )
    daemon.restart()
    assert "needs a token" in host.cli("issues", status=1).stderr
    assert "no admin has one" in daemon.log.read_text()


def test_a_tail_ends_when_its_token_is_revoked(admin, daemon):
    reader = create_token(admin, "read")
    with Client(daemon.address) as client:
        metadata = [("authorization", f"Bearer {reader}")]
        responses = client.channel.unary_stream("/treefall.v1.QueryService/Tail")(
            b"", metadata=metadata, timeout=TIMEOUT
        )
        next(responses)
        admin.cli("token", "revoke", reader)
        with pytest.raises(grpc.RpcError) as caught:
            next(responses)
    assert caught.value.code() == grpc.StatusCode.UNAUTHENTICATED


def test_a_project_token_selects_the_project_for_every_sender(admin, daemon, any_python):
    project = "my-shop_2.0"
    (created,) = admin.rows("token", "create", "--role", "ingest", "--project", project, "--json")
    env = {"TREEFALL_TOKEN": created["token"]}
    capture(admin, any_python, end="assert treefall.flush(60)", env=env)
    admin.cli("run", "--", "sh", "-c", "kill -SEGV $$", env=env, status=None)
    log = admin.write(
        "app.log",
        'Traceback (most recent call last):\n  File "a.py", line 1, in f\nOSError: logged\n',
    )
    assert json.loads(admin.cli("import", log, "--json", env=env).stdout)["project"] == project
    program = f"import sentry_sdk as s; s.init({created['dsn']!r}, shutdown_timeout=100)\n"
    program += "s.capture_exception(EOFError())"
    admin.run(SDK_PYTHON, program, env={"no_proxy": "*"})
    for protocol in ("grpc", "http"):
        headers = f"authorization=Bearer%20{created['token']},x-treefall-project=other"
        program = f'with tracer.start_span("s") as s: s.record_exception(KeyError({protocol!r}))'
        run_sdk(admin, daemon, protocol, program, OTEL_EXPORTER_OTLP_HEADERS=headers)
    eventually(lambda: len(admin.stored_ids("--project", project)) == 6)
    assert len(admin.stored_ids("--all-projects")) == 6
    reader = create_token(admin, "read", "--project", project)
    assert len(admin.stored_ids("--token", reader)) == 6


@pytest.mark.parametrize(
    ("wrong", "cause"), [("", "needs a token"), ("nonsense", "is unknown"), ("read", "is for read")]
)
def test_a_wrong_token_warns_once_and_reports_wait_for_a_valid_one(admin, any_python, wrong, cause):
    token = create_token(admin, wrong) if wrong == "read" else wrong
    # Like a real server, the program never calls `flush`.
    program = """
        import sys, time, treefall
        treefall.init()
        while True:
            print(treefall.capture(ValueError(time.time())), flush=True)
            time.sleep(0.05)
    """
    command = [any_python, admin.write("server.py", program)]
    env = admin.env | {"TREEFALL_TOKEN": token}
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as server:
        warning = server.stderr.readline()
        ids = [server.stdout.readline().strip() for _ in range(30)]
        server.kill()
        assert "refuses this token" in warning and cause in warning and server.stderr.read() == ""
    assert admin.reports() == []
    capture(admin, any_python, 0, env={"TREEFALL_TOKEN": create_token(admin, "ingest")})
    eventually(lambda: set(ids) <= set(admin.stored_ids()))
