"""`treefall upload`, with real translators: what it remaps, before a crash and after."""

import json
import re

import protocol_client
import pytest
from harness import ROOT
from test_pretty import marked, on_terminal
from translators import PYMINIFY, node_stack, npx

RELEASE = {"TREEFALL_RELEASE": "1.0"}

ORDERS = """\
    RATES = {"standard": 0.2, "reduced": 0.05}


    def tax_of(amount, category):
        rate = RATES[category]
        return amount * rate


    def invoice_total(lines):
        total = 0
        for amount, category in lines:
            total += amount + tax_of(amount, category)
        return total


    invoice_total([(10, "standard"), (4, "luxury")])
"""


def upload(host, *arguments, release="1.0"):
    (summary,) = host.rows("upload", "--json", "--release", release, *arguments)
    return summary


def crash(host, python, *program, count=1, env=RELEASE):
    host.cli("run", "--", python, *program, status=1, env=env)
    return host.wait_for(count)[-1]


def frames_of(report):
    return report["exceptions"][0]["frames"]


def places(report):
    return [(frame["function"], frame["line"]) for frame in frames_of(report) if frame["in_app"]]


def minify(host, *flags):
    host.write("src/orders.py", ORDERS)
    host.write("dist/orders.py", host.call(PYMINIFY, *flags, "src/orders.py").stdout.encode())


@pytest.mark.parametrize("order", ["before", "after"])
def test_minified_python_prints_as_its_source_would(host, python, order):
    minify(host, "--rename-globals")
    own = host.call(python, "src/orders.py", status=1).stderr
    if order == "before":
        upload(host, "src", "dist")
    report = crash(host, python, "dist/orders.py")
    if order == "after":
        assert frames_of(report)[-1]["generated"] is None
        assert upload(host, "src", "dist")["mended_reports"] == 1
        report = host.report()
    assert places(report) == [("<module>", 16), ("invoice_total", 12), ("tax_of", 5)]
    ran = frames_of(report)[-1]["generated"]
    assert ran["file"].endswith("dist/orders.py") and ran["method"] == "tokens"
    if python.version >= (3, 11):
        assert host.traceback(report["id"]) == own.replace(f"{host.folder}/", "")
    generated = host.call(python, "dist/orders.py", status=1).stderr
    assert host.traceback(report["id"], "--generated") == generated


def test_a_late_upload_joins_issues_and_keeps_their_triage(host, any_python):
    for number, flags in enumerate([(), ("--rename-globals",)], start=1):
        minify(host, *flags)
        host.write(f"{number}/dist/orders.py", (host.folder / "dist/orders.py").read_bytes())
        env = {"TREEFALL_RELEASE": str(number)}
        crash(host, any_python, f"{number}/dist/orders.py", count=number, env=env)
    _, first = old = [issue["id"] for issue in host.rows("issues", "--json")]
    host.cli("resolve", first)
    for release in "12":
        upload(host, "src", f"{release}/dist", release=release)
    (issue,) = host.rows("issues", "--json", "is:all")
    assert (issue["reports"], issue["status"], issue["line"]) == (2, "resolved", 5)
    assert [row["id"] for row in host.rows("issue", "--json", *old)] == [issue["id"]] * 2
    assert f"remapped from issue {first}" in host.cli("issue", first).stdout
    assert len(host.rows("reports", "--json", "function:tax_of")) == 2


def test_the_wrong_source_remaps_nothing_until_the_right_one_replaces_it(host, any_python):
    minify(host)
    host.write(
        "other.py", "import os\n\nfor name in sorted(os.environ):\n    print(name.lower())\n"
    )
    before = crash(host, any_python, "dist/orders.py")
    upload(host, "dist/orders.py", "--source", "other.py")
    doubted = host.report()
    assert (places(doubted), doubted["issues"]) == (places(before), before["issues"])
    assert "other.py" in frames_of(doubted)[-1]["remap_doubt"]
    assert "other.py" in host.cli("show", doubted["id"]).stdout
    upload(host, "dist/orders.py", "--source", "src/orders.py")
    assert places(host.report())[-1] == ("tax_of", 5)
    assert frames_of(host.report())[-1]["remap_doubt"] is None


def test_an_upload_serves_only_its_release_and_project(host, any_python):
    minify(host)
    upload(host, "src", "dist", release="2.0")
    upload(host, "src", "dist", "--project", "other")
    assert not any(
        frame["generated"] for frame in frames_of(crash(host, any_python, "dist/orders.py"))
    )


def test_plain_sources_give_text_to_a_report_that_had_none(host, any_python):
    host.write("app.py", "import treefall\ntreefall.init(source=False)\n1 / 0\n")
    host.call(any_python, "app.py", status=1, env=RELEASE)
    assert frames_of(host.wait_for(1)[0])[0]["source"] is None
    upload(host, "app.py")
    (frame,) = frames_of(host.report())
    assert (frame["source"], frame["generated"]) == ("1 / 0", None)


def test_the_example_with_coconut(host):
    printed = host.call(ROOT / "examples/coconut/run").stdout
    assert re.findall(r'File "stock.coco", line (\d+)', printed) == ["12", "6"]
    assert marked(printed.replace("~", "^"))[-1] == "total / item.count"


@pytest.mark.parametrize("name", ["<orders>", "orders.dsl"])
def test_code_that_is_compiled_under_another_name(host, python, name):
    host.write("orders.dsl", "rule share\n  takes price, count\n\n  gives price / count\n")
    host.write("out.py", "def share(price, count): return price / count\n")
    host.write("app.py", f"exec(compile(open('out.py').read(), {name!r}, 'exec'))\nshare(1, 0)\n")
    crash(host, python, "app.py")
    upload(host, "out.py", "--as", name, "--source", "orders.dsl")
    frame = frames_of(host.report())[-1]
    if python.version >= (3, 11) or frame["generated"]:
        assert (frame["file"], frame["line"]) == ("orders.dsl", 4)
    else:
        assert "orders.dsl" in frame["remap_doubt"]


CART = """\
    import {each} from "../vendor/each";

    interface Line { sku: string; price?: {amount: number} }

    function amountOf(line: Line): number {
      const label = "🛒 é"; return label.length + line.price!.amount;
    }

    export function cartTotal(lines: Line[]): number {
      let total = 0;
      each(lines, (line) => { total += amountOf(line); });
      return total;
    }

    cartTotal([{sku: "tea", price: {amount: 2}}, {sku: "cup"}]);
"""


def build_cart(host, *flags):
    host.write("src/cart.ts", CART)
    host.write(
        "vendor/each.ts",
        "export function each<T>(all: T[], f: (one: T) => void) {\n  for (const x of all) f(x);\n}",
    )
    npx(host, "esbuild", "src/cart.ts", "--bundle", "--charset=utf8", "--outdir=dist", *flags)


def send_stack(host, daemon, stack):
    frames = [
        {
            "function": function.encode(),
            "file": file.encode(),
            "line": line,
            "column": column,
            "language": "javascript",
            "in_app": True,
        }
        for function, file, line, column in stack
    ]
    with protocol_client.Client(daemon.address) as client:
        report = protocol_client.report(stacks=[{"frames": frames}])
        client.call("Ingest", batches=[{"origin": {"release": b"1.0"}, "reports": [report]}])
    return frames_of(host.reports()[-1])


def as_places(host, frames):
    return [(str(host.folder / frame["file"]), frame["line"], frame["column"]) for frame in frames]


@pytest.mark.parametrize("kind", ["linked", "inline", "external", "chained"])
def test_typescript_through_esbuild_is_where_node_says(host, daemon, kind):
    build_cart(host, "--minify", "--sourcemap")
    expected = [place[1:] for place in node_stack(host, "dist/cart.js", "--enable-source-maps")]
    program = "dist/cart.js"
    if kind == "chained":
        build_cart(host, "--sourcemap")
        program = "dist/cart.min.js"
        npx(host, "terser", "dist/cart.js", "-m", "--source-map", "base='dist'", "-o", program)
    else:
        build_cart(host, "--minify", f"--sourcemap={kind}")
        if kind == "inline":
            (host.folder / "dist/cart.js.map").unlink()
    upload(host, "dist")
    frames = send_stack(host, daemon, node_stack(host, program))
    # The bundle's own wrapper has no place in any source.
    assert as_places(host, frames[-4:]) == expected[-4:]
    last = frames[-1]
    assert (last["function"], last["generated"]["method"]) == ("amountOf", "source-map")
    assert last["source"].endswith("line.price!.amount;")
    shown = host.cli("show", host.report()["id"]).stdout.split("\n")
    (row,) = (number for number, line in enumerate(shown) if re.match("> +6 ", line))
    # The cart is one code point, and two cells.
    assert shown[row + 1].index("^") == shown[row].index("amount;") + 1


def test_an_ignored_source_is_not_the_applications(host, daemon):
    build_cart(host, "--minify", "--sourcemap")
    path = host.folder / "dist/cart.js.map"
    decoded = json.loads(path.read_text())
    path.write_text(
        json.dumps(decoded | {"ignoreList": [decoded["sources"].index("../vendor/each.ts")]})
    )
    upload(host, "dist")
    frames = send_stack(host, daemon, node_stack(host, "dist/cart.js"))
    assert [frame["file"] for frame in frames if not frame["in_app"]] == ["vendor/each.ts"]


def test_typescript_with_no_map_goes_by_tokens(host, daemon):
    build_cart(host, "--minify")
    upload(host, "src", "dist")
    last = send_stack(host, daemon, node_stack(host, "dist/cart.js"))[-1]
    assert (last["file"], last["line"], last["generated"]["method"]) == ("src/cart.ts", 6, "tokens")


def test_the_first_column_and_its_neighbour_have_their_own_lines(host, daemon):
    host.write("a.js.map", '{"version":3,"sources":["a.ts"],"names":[],"mappings":"AAIA,CAEA"}')
    upload(host, "a.js.map")
    frames = send_stack(host, daemon, [("f", "https://shop.test/a.js?v=2", 1, at) for at in (0, 1)])
    assert [(frame["file"], frame["line"]) for frame in frames] == [("a.ts", 5), ("a.ts", 7)]


def test_an_invalid_map_is_named_at_upload_and_on_its_frames(host, daemon):
    host.write("a.js.map", '{"version":2,"sources":[],"mappings":""}')
    (warning,) = upload(host, "a.js.map")["warnings"]
    (frame,) = send_stack(host, daemon, [("f", "a.js", 1, 0)])
    assert "version" in warning and "version" in frame["remap_doubt"]
    assert (frame["file"], frame["generated"]) == ("a.js", None)


def test_a_map_of_several_chunks_is_sent_once_and_outlasts_a_restart(host, daemon):
    mappings = "AAAA" + ";AACA" * 2_000_000
    host.write("a.js.map", json.dumps({"version": 3, "sources": ["a.ts"], "mappings": mappings}))
    assert upload(host, "a.js.map")["sent_bytes"] > 1 << 20  # Equal chunks are sent once.
    assert upload(host, "a.js.map", release="2.0")["sent_bytes"] == 0
    daemon.stop()
    daemon.start()
    (frame,) = send_stack(host, daemon, [("f", "a.js", 1_999_999, 0)])
    assert (frame["file"], frame["line"]) == ("a.ts", 1_999_999)


def test_walking_a_folder_skips_files_that_are_not_sources(host):
    for name in ("a.py", "b/c.ts", ".env", ".git/config", "node_modules/d.js"):
        host.write(f"tree/{name}", "x = 1\n")
    host.write("tree/logo.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    summary = upload(host, "tree")
    assert sorted(file["path"] for file in summary["files"]) == ["tree/a.py", "tree/b/c.ts"]
    assert summary["skipped_binary"] == 1


def test_progress_is_drawn_on_a_terminal_alone(host):
    host.write("big.js", "f();\n" * 2_000_000)
    assert re.search(
        r"\d+%",
        on_terminal(host, "upload", "--release", "1", host.folder / "big.js", stream="stderr"),
    )
    assert host.cli("upload", "--release", "1", "big.js").stderr == ""


def test_wrong_calls_say_what_is_wrong(host):
    host.write("a.py", "x = 1\n")
    assert "--release" in host.cli("upload", "a.py", status=2).stderr
    assert "gone.py" in host.cli("upload", "--release", "1", "a.py", "gone.py", status=1).stderr
    assert (
        "folder" in host.cli("upload", "--release", "1", ".", "--source", "a.py", status=2).stderr
    )
