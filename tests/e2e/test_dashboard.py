"""Tests the dashboard's pages in Chromium."""

import re
import shlex
import signal

import pytest
from harness import ROOT, TIMEOUT
from native import library
from playwright.sync_api import expect, sync_playwright
from protocol_client import Client
from shop import Shop
from web import api, issue_of, send

expect.set_options(timeout=TIMEOUT * 1000)
MARKUP = "<img src=x onerror=alert(1)></script>\"'&amp;"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        loopback_only = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path="/usr/bin/chromium", args=[loopback_only])


@pytest.fixture
def page(browser, daemon):
    """A page that fails the test on a script error, dialog, CSP violation or external request."""
    site = f"http://{daemon.http}"
    permissions = ["clipboard-read", "clipboard-write"]
    with browser.new_context(base_url=site, permissions=permissions) as context:
        page, problems = context.new_page(), []
        page.set_default_timeout(TIMEOUT * 1000)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog))
        page.on("console", lambda line: "Content Security" in line.text and problems.append(line))
        page.on("request", lambda request: request.url.startswith(site) or problems.append(request))
        yield page
        assert problems == []


def test_signing_in_and_out(page, host, daemon):
    send(daemon, "checkout", project="shop")
    send(daemon, "publish", project="blog")
    create = ("token", "create", "--role")
    host.env["TREEFALL_TOKEN"] = host.cli(*create, "admin").stdout.strip()
    sender, reader = (
        host.cli(*create, role, "--project", "shop").stdout.strip() for role in ("ingest", "read")
    )
    page.goto("/?range=24h")
    page.get_by_label("Token").fill(sender)
    press(page, "Sign in")
    expect(page.get_by_role("alert")).to_contain_text("the token is for ingest")
    page.get_by_label("Token").fill(reader)
    page.keyboard.press("Enter")
    expect(rows(page)).to_have_count(1)
    assert page.url.endswith("range=24h") and page.evaluate("document.cookie") == ""
    assert reader not in page.evaluate("JSON.stringify([localStorage, sessionStorage])")
    (cookie,) = page.context.cookies()
    assert cookie["httpOnly"]
    expect(page.get_by_role("button", name="Resolve")).to_be_hidden()
    press(page, "Sign out")
    page.get_by_label("Token").fill(reader)
    assert page.context.cookies() == []
    press(page, "Sign in")
    expect(rows(page)).to_have_count(1)
    host.cli("token", "revoke", reader)
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


def rows(page):
    return page.locator(".issues tbody tr")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def open_report(page, host, python, program, **options):
    host.run(python, program, **options)
    report = host.wait_for(1)[0]
    page.goto(f"/reports/{report['id']}")
    return report


def test_the_command_on_the_empty_dashboard_sends_a_report(page, host):
    page.goto("/")
    command = shlex.split(page.locator("pre").first.inner_text())
    host.call(*command, status=1, env={"TREEFALL_SERVER": ""})
    expect(rows(page)).to_contain_text(["ZeroDivisionError"])


def test_searching_sorting_and_paging_are_kept_in_the_url(page, daemon):
    send(daemon, "loud", 9, ago=7200, host="db-1", message="pool exhausted")
    send(daemon, [f"f{n}" for n in range(30)])
    send(daemon, "apart", project="billing")
    page.goto("/")
    expect(rows(page)).to_have_count(25)
    page.get_by_role("link", name="Next page").click()
    expect(rows(page)).to_have_count(7)
    page.get_by_label("Sort by").select_option("reports")
    expect(rows(page).first).to_contain_text("db-1")
    page.get_by_label("Search").fill("exhausted")
    page.keyboard.press("Enter")
    expect(rows(page)).to_have_count(1)
    page.reload()
    expect(rows(page)).to_contain_text(["loud"])
    page.get_by_label("Time range").select_option("1h")
    expect(page.get_by_text("No issue matches")).to_be_visible()
    page.go_back()
    expect(rows(page)).to_have_count(1)
    page.get_by_label("Project").select_option("billing")
    expect(rows(page)).to_contain_text(["apart"])


def test_triage_by_keyboard_while_reports_arrive(page, daemon):
    send(daemon, ["a", "b"])
    page.goto("/")
    expect(rows(page)).to_have_count(2)
    send(daemon, "c")
    expect(rows(page)).to_have_count(3)
    page.keyboard.type("jxjx")
    send(daemon, "d")
    expect(page.get_by_text("2 selected")).to_be_visible()
    press(page, "Merge")
    expect(page.get_by_text("2 selected")).to_be_hidden()
    expect(rows(page)).to_have_count(3)
    page.keyboard.type("jx")
    press(page, "Ignore")
    expect(rows(page)).to_have_count(2)
    page.get_by_label("Select all").check()
    press(page, "Resolve")
    expect(page.get_by_text("Nothing is unresolved")).to_be_visible()
    listed = api(daemon, "issues", query="is:all")["issues"]
    assert sorted((each["status"], each["reports"]) for each in listed) == [
        ("ignored", 1),
        ("resolved", 1),
        ("resolved", 2),
    ]


def test_navigating_from_an_issue_through_its_reports(page, daemon):
    for n in range(3):
        send(daemon, "total", ago=30 - n, message=f"order {n}", host=f"web-{n}", release="1.0")
    page.goto("/")
    rows(page).get_by_role("link").click()
    expect(page.locator("aside")).to_contain_text(re.compile("web-1.*Grouped by.*cart.total"))
    page.get_by_label("Release with the fix").fill("1.1")
    press(page, "Resolve")
    expect(page.locator(".history")).to_contain_text("resolved in 1.1")
    page.get_by_role("link", name="Open report").click()
    expect(page).to_have_url(re.compile("/reports/"))
    for key, n in ("[1", "[0", "]1"):
        expect(page.locator("main")).not_to_have_attribute("aria-busy", "true")
        page.keyboard.press(key)
        expect(page.locator(".title .message")).to_have_text(f"order {n}")


def test_the_failing_expression_is_marked_and_the_traceback_copied(page, host, any_python):
    program = """
import json, treefall
treefall.init(trail=5)
treefall.add_breadcrumb("opened the basket")
\f
def price(text):
\tlabel = "é日本🛒"; return\t"é日本🛒" + {}["thé"] + label
try:
\ttry:
\t\tjson.loads('1', parse_int=price)
\texcept KeyError as error:
\t\traise ValueError("no price") from error
except ValueError:
\traise RuntimeError("gave up")
"""
    report = open_report(page, host, any_python, program, status=1)
    frame = page.locator(".frame").last
    expect(frame.locator("mark")).to_have_text('{}["thé"]')
    expect(frame.locator(".fails")).to_have_attribute("data-number", "7")
    expect(frame.locator(".locals")).to_contain_text("label'é日本🛒'")
    expect(page.locator(".link b")).to_have_text(["While handling", "Caused by"])
    page.get_by_text("3 library frames in json").click()
    expect(page.get_by_text("raw_decode", exact=True).first).to_be_visible()
    expect(page.locator("main")).to_contain_text(re.compile("Trail.*opened the basket", re.S))
    press(page, "Copy as Python traceback")
    expect(page.locator("#toast")).to_have_text("Copied")
    assert page.evaluate("navigator.clipboard.readText()") == host.traceback(report["id"])


def test_a_group_of_ten_thousand_is_a_small_page(page, host, any_python):
    program = """
    import asyncio, treefall
    treefall.init()
    async def work(at):
        if at < 2: raise TimeoutError("slow")
        raise KeyError(at)
    async def main():
        async with asyncio.TaskGroup() as group:
            for at in range(10_000): group.create_task(work(at), name=f"job-{at}")
    asyncio.run(main())
    """
    open_report(page, host, any_python, program, status=1)
    members = page.locator(".member > summary")
    expect(members).to_contain_text(["task job-0", "9,998"])
    assert page.locator("*").count() < 1500
    leaves = page.locator(".box.leaf")
    expect(leaves).to_have_count(2)
    page.locator(".folder").first.click()
    expect(leaves).to_have_count(0)
    page.locator(".folder").first.click()
    wide, narrow = (leaf.bounding_box()["width"] for leaf in leaves.all())
    assert wide > 5 * narrow
    leaves.last.click()
    expect(leaves).to_contain_text(["TimeoutError"])
    assert leaves.bounding_box()["width"] >= wide
    page.get_by_label("Member").fill("7001")
    press(page, "Show member")
    expect(page.locator(".traceback")).to_contain_text("7000")


def test_a_remapped_frame_has_both_locations(page, host, any_python):
    program = """
    import treefall
    treefall.init()
    from mako.template import Template
    Template(filename="page.mako").render(count=0)
    """
    host.write("page.mako", "<h1>\n${1 // count}\n</h1>\n")
    libraries = next((ROOT / "build/venv/lib").glob("*/site-packages"))
    path = f"{host.env['PYTHONPATH']}:{libraries}"
    open_report(page, host, any_python, program, status=1, env={"PYTHONPATH": path})
    expect(page.locator(".fails").last).to_have_text("${1 // count}")
    page.get_by_role("link", name="Generated").click()
    expect(page.locator(".fails").last).to_contain_text("__M_writer")


def test_a_crash_has_python_and_native_frames(page, host, any_python):
    program = f"import ctypes, treefall; treefall.init(); ctypes.PyDLL({str(library())!r}).outer()"
    open_report(page, host, any_python, program, status=-signal.SIGSEGV)
    expect(page.locator(".frame.own b")).to_have_text(["<module>", "outer", "middle", "write_null"])
    expect(page.locator(".fails").last).to_contain_text("*g_nowhere = 1;")
    expect(page.get_by_text("holds the GIL")).to_be_visible()


def test_a_stuck_process_has_its_diagnosis_groups_and_registers(page, daemon):
    text = MARKUP.encode()
    lock = {"kind": b"Lock", "name": text, "address": 16}
    orders = [
        {"name": b"order-%d" % n, "stack": 0, "waits_for": lock | {"owner_task": 1}}
        for n in range(1000)
    ]
    report = {
        "id": bytes(16),
        "exceptions": [{"type": b"Snapshot", "stand_in": True}],
        "stacks": [{"frames": [{"function": b"fetch", "file": b"a.py", "line": 3}]}],
        "threads": [
            {"id": 1, "name": text, "stack": 0, "waits_for": {"kind": text, "owner_thread": 2}},
            {"id": 2, "name": b"b", "stack": 0, "waits_for": {"kind": text, "owner_thread": 1}},
            *({"id": n, "stack": 0} for n in range(3, 503)),
        ],
        "tasks": [{"name": b"main", "awaits": range(1, 1002)}, {"name": text}, *orders],
        "cpu": {"registers": [{"name": "rip", "value": 255}], "null_pointer": text},
    }
    with Client(daemon.address) as client:
        client.call("Ingest", batches=[{"reports": [report]}])
    page.goto(f"/reports/{bytes(16).hex()}")
    expect(page.locator(".diagnosis b")).to_have_text(f"{MARKUP} and b are deadlocked")
    expect(page.locator(".diagnosis")).to_contain_text(f"wait on one lock, held by {MARKUP}")
    expect(page.locator(".process .member > summary > b")).to_have_text(
        [
            "Registers",
            f"Thread 1 {MARKUP}",
            "Thread 2 b",
            "500 threads",
            "main",
            MARKUP,
            "1,000 tasks",
        ]
    )
    expect(page.locator(".awaited .member")).to_have_count(2)
    expect(page.locator(".fault dd")).to_have_text(MARKUP)
    page.get_by_text("Registers").click()
    expect(page.locator(".registers")).to_have_text("rip0xff")


def test_the_fleet_page_links_to_issues_and_shows_dropped_reports(page, daemon):
    send(daemon, "old", 4, ago=600, host="a", release="1")
    send(daemon, "new", 7, host='b "x" *', release="2")
    with Client(daemon.address) as client:
        client.call("Ingest", losses=[{"counter": 1, "total": 12, "host": b"a"}])
    page.goto("/")
    expect(page.locator(".notice")).to_contain_text("12 reports")
    page.get_by_role("link", name="See which hosts").click()
    expect(page.locator(".card").last).to_contain_text("a default12")
    page.locator(".matrix").get_by_role("link", name=re.compile("^7 ")).click()
    expect(rows(page)).to_contain_text(["new"])
    expect(rows(page)).to_have_count(1)


def test_user_text_is_escaped_and_fits_a_phone_screen(page, daemon):
    text = MARKUP + "\u202e\x1b" + "w" * 200
    send(daemon, text, message=text + "\udcff", host=text, release=text, environment=text)
    (report,) = api(daemon, "reports")["reports"]
    (issue,) = api(daemon, "issues")["issues"]
    page.set_viewport_size({"width": 360, "height": 700})
    for path in ("/", "/fleet", f"/issues/{issue['id']}", f"/reports/{report['id']}"):
        policy = page.goto(path).headers["content-security-policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy
        expect(page.locator("main")).to_contain_text(MARKUP)
        assert "\u202e" not in page.locator("main").inner_text()
        assert page.locator("main img, main script").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path


def test_each_error_page_says_what_happened(page, daemon):
    send(daemon, "total")
    page.goto("/?query=é since:never")
    expect(page.get_by_role("alert").locator("mark")).to_contain_text("never")
    page.goto("/issues/abcdef")
    expect(page.get_by_role("alert")).to_contain_text("Not found")
    page.goto(f"/issues/{issue_of(daemon, 'total')['id']}")
    expect(page.get_by_role("heading", level=1)).to_have_text("KeyError")
    daemon.stop()
    expect(page.get_by_text("Offline")).to_be_visible()
    press(page, "Ignore")
    expect(page.locator("#toast")).to_contain_text("Nothing changed")
    page.get_by_role("link", name="Fleet").click()
    expect(page.get_by_role("alert")).to_contain_text("The daemon does not answer")
    daemon.start("--http", daemon.http)
    expect(page.get_by_text("Hosts by release")).to_be_visible()


def test_the_theme_follows_the_system_until_it_is_switched(page):
    def is_dark():
        colour = page.evaluate("getComputedStyle(document.documentElement).backgroundColor")
        return int(re.search(r"\d+", colour)[0]) < 128

    page.emulate_media(color_scheme="dark")
    page.goto("/")
    expect(page.get_by_text("Send a first report")).to_be_visible()
    assert is_dark()
    page.get_by_label("Switch between light and dark").click()
    page.reload()
    assert not is_dark()


def test_an_issue_is_split_after_a_preview(page, host, any_python):
    shop = Shop(host, any_python)
    issue = shop.fail("checkout", "checkout", f"checkout:{MARKUP}")
    page.goto(f"/issues/{issue}")
    press(page, "Split")
    dialog = page.get_by_role("dialog")
    expect(dialog).to_contain_text("all its stored reports have the same callers")
    expect(dialog.get_by_role("button", name="Split by caller")).to_be_disabled()
    expect(dialog.get_by_role("row")).to_contain_text(["no stock", "<img src=x"])
    page.keyboard.press("Escape")
    expect(dialog).to_have_count(0)
    assert shop.issues() == {issue: 3}

    press(page, "Split")
    press(page, "Split by message")
    expect(rows(page)).to_have_count(2)
    (part,) = set(shop.issues()) - {issue}
    page.goto(f"/issues/{part}")
    expect(page.locator(".key").last).to_contain_text("Split by message")
    page.locator(".title").get_by_role("link", name=issue[:8]).click()
    expect(page.locator(".history")).to_contain_text(f"split off {part[:8]}")


def test_the_function_of_an_issue_is_listed_as_a_library_and_removed(page, host, any_python):
    shop = Shop(host, any_python)
    issue = shop.fail("checkout", "refund")
    page.goto(f"/issues/{issue}")
    press(page, "Libraries")
    page.get_by_label("Package, function or folder").fill("shop.*")
    press(page, "Add")
    expect(page.get_by_role("alert")).to_contain_text("has a wildcard")
    expect(page.get_by_role("dialog").locator("code")).to_have_text(
        ["shop.stock.reserve", "shop.stock", "shop"]
    )
    press(page, "Treat as a library: shop.stock.reserve")
    expect(page.locator("#toast")).to_have_text("Regrouped 2 stored reports")
    expect(page.locator(".key")).to_contain_text("stock.reserve(text)")
    assert sorted(shop.issues("function").values()) == ["checkout", "refund"]
    press(page, "Libraries")
    press(page, "Remove: shop.stock.reserve")
    expect(page.locator(".key")).to_contain_text("raise LookupError(text)")
    assert shop.issues() == {issue: 2}


def test_an_object_unfolds_into_its_fields(page, host, any_python):
    program = f"""
        import collections, dataclasses, treefall
        treefall.init()
        Line = dataclasses.make_dataclass("Line", ["sku", "count"])
        Order = dataclasses.make_dataclass("Order", ["id", "note", "lines", "rates", "password"])

        def fail():
            rates = collections.OrderedDict({{"a, b: (": 1, "c": list(range(9999))}})
            order = Order(7, {MARKUP!r}, [Line("it's, (tea", n) for n in range(3)], rates, "x")
            short, cut = [1, 2], [["word " * 999]]
            raise ValueError

        fail()
    """
    open_report(page, host, any_python, program, status=1)

    def unfold(value):
        value.locator("> details > summary").click()
        return value.locator("> details > div > div")

    def local(name):
        return page.locator(f".locals dt:text-is('{name}') + dd")

    fields = unfold(local("order"))
    starts = ("id=7$", "note=", r"lines=\[Line", "rates=OrderedDict", r"password=\[masked\]$")
    expect(fields).to_have_text([re.compile(f"^{start}") for start in starts])
    expect(fields.nth(1)).to_have_text(f"note={MARKUP!r}")
    expect(unfold(unfold(fields.nth(2)).last)).to_have_text(['sku="it\'s, (tea"', "count=2"])
    expect(unfold(fields.nth(3))).to_have_text(["'a, b: (': 1", re.compile(r"^'c': \[0, 1, ")])
    expect(unfold(unfold(local("cut")))).to_have_text([re.compile(r"^'word .*\.\.\.$")])
    expect(local("short").locator("details")).to_have_count(0)
