"""The dashboard and the other routes under a path, behind nginx."""

import json
import re
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from harness import SDK_PYTHON, TIMEOUT
from playwright.sync_api import expect
from ports import free_address
from proxies import nginx
from test_alerts import hook  # noqa: F401
from test_daemon import refusal
from test_dashboard import browser, press, rows  # noqa: F401
from test_otlp import run_sdk
from test_tls import certify
from web import fetch, send

TOKEN = "an-admin-token-for-tests"
# The directives, the page that the user opens first, and whether the daemon knows its public URL.
SETUPS = {
    "stripped": ("location /a/errors/ { proxy_pass http://%s/; }", "", True),
    "kept": ("location /a/errors { proxy_pass http://%s; }", "", True),
    "two slashes": ("location /a/errors { proxy_pass http://%s/; }", "", True),
    "no public URL": ("location /a/errors/ { proxy_pass http://%s/; }", "/", False),
    "TLS": ("location /a/errors/ { proxy_pass http://%s; }", "/", True),
}


@pytest.mark.parametrize("setup", SETUPS)
def test_the_dashboard_works_under_a_path(browser, daemon, tmp_path, setup):  # noqa: F811
    directives, first_page, has_public_url = SETUPS[setup]
    address, has_tls = free_address(), setup == "TLS"
    site = f"{'https' if has_tls else 'http'}://{address}/a/errors"
    if has_tls:
        certify(tmp_path, "proxy")
        directives += f"ssl_certificate {tmp_path}/proxy.pem;"
        directives += f"ssl_certificate_key {tmp_path}/proxy.key;"
    send(daemon, "checkout")
    daemon.restart("--admin-token", TOKEN, *(["--public-url", site] if has_public_url else []))
    with (
        nginx(tmp_path, address, directives % daemon.http, listen="ssl" * has_tls) as log,
        browser.new_context(ignore_https_errors=True) as context,
    ):
        page, errors = context.new_page(), []
        page.set_default_timeout(TIMEOUT * 1000)
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(site + first_page)
        page.get_by_label("Token").fill(TOKEN)
        press(page, "Sign in")
        expect(rows(page)).to_have_count(1)
        (cookie,) = context.cookies()
        assert (cookie["path"], cookie["secure"]) == ("/a/errors", has_tls)

        event = json.dumps({"exception": {"values": [{"type": "Later"}]}})
        assert fetch(daemon, f"/api/1/store/?sentry_key={TOKEN}", "POST", event).status == 200
        expect(rows(page)).to_have_count(2)
        rows(page).filter(has_text="checkout").locator("[data-row]").click()
        expect(page).to_have_url(re.compile(f"{site}/issues/"))
        page.reload()
        press(page, "Resolve")
        expect(page.get_by_role("button", name="Reopen")).to_be_visible()
        for link in (page.locator("a[href*='/reports/']").first, page.get_by_text("Fleet")):
            link.click()
            page.reload()
            expect(page.locator("main")).to_contain_text("web-1")
            targets = page.evaluate("[...document.links].map((link) => link.href)")
            assert all(target.startswith(site) for target in targets)
        press(page, "Sign out")
        expect(page.get_by_label("Token")).to_be_visible()
        assert (page.url, context.cookies()) == (site + "/", [])
        for path, status in re.findall(r'"\w+ (\S+) \S+" (\d+)', log.read_text()):
            assert path.startswith("/a/errors") and status not in ("403", "404"), path

        page.goto(f"http://{daemon.http}/fleet")
        page.get_by_label("Token").fill(TOKEN)
        press(page, "Sign in")
        page.get_by_role("link", name="Issues").click()
        expect(rows(page)).to_have_count(1)
        assert (page.url, errors) == (f"http://{daemon.http}/", [])


# /reports is also how one of the daemon's own routes starts.
@pytest.mark.parametrize(("prefix", "upstream_path"), [("/errors", ""), ("/reports", "/")])
def test_the_other_routes_work_under_a_path(host, daemon, hook, prefix, upstream_path):  # noqa: F811
    address = free_address()
    site = f"http://{address}{prefix}"
    daemon.restart("--public-url", site + "/", "--alerts", f'[{{webhook = "{hook.url}"}}]')
    directives = f"location {prefix}/ {{ proxy_pass http://{daemon.http}{upstream_path}; }}"
    with nginx(host.folder, address, directives):
        dsn = host.cli("project", "add", "default").stdout.strip()
        assert dsn == f"http://any@{address}{prefix}/1"
        program = f"import sentry_sdk\nsentry_sdk.init({dsn!r}, shutdown_timeout=100)\n1 / 0"
        host.run(SDK_PYTHON, program, status=1, env={"no_proxy": "*"})
        program = 'with tracer.start_as_current_span("s") as s: s.record_exception(KeyError(1))'
        run_sdk(host, SimpleNamespace(http=address + prefix, address=""), "http", program)
        assert len(host.stored_ids()) == 2

        hook.events(1)
        link = hook.accepted[0]["url"]
        assert link.startswith(f"{site}/issues/")
        proxy = SimpleNamespace(http=address)
        assert "<title>Treefall" in fetch(proxy, urlsplit(link).path).body
        for path in ("/healthz", "/readyz", "/metrics", "/api/v1/routes", "/reports/3f9a"):
            for via, start in ((proxy, prefix), (daemon, prefix), (daemon, "")):
                assert fetch(via, start + path).status == 200
        assert fetch(daemon, prefix + "x/healthz").status == 404


@pytest.mark.parametrize("url", ["https:///a", "https://a/b//c", "https://a/..", "https://a/b?c"])
def test_a_public_url_that_a_browser_would_change_is_refused(tmp_path, url):
    assert "is no address of a site" in refusal(tmp_path, "--public-url", url, status=2)
