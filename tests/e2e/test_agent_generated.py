"""`register_generated` and `sourceMappingURL` comments bring the daemon what it needs to remap."""

import base64
import json
import os
import textwrap

import pytest

ORIGINAL = """\
# The rules of an order.
rule total(price, count):
    let base = price * 2

    give base / count
"""
GENERATED = """\
def total(price, count):
    base = price * 2
    return base / count
"""
# Maps generated lines 1, 2 and 3 to original lines 2, 3 and 5, each at column 0.
MAP = {"version": 3, "sources": ["orders.dsl"], "names": [], "mappings": "AACA;AACA;AAEA"}
FAILING = "    give base / count"

PROGRAM = """
import json, pathlib, sys, treefall
Q, MAP = {generated!r}, {source_map!r}

def load(name, text=Q):
    names = {{}}
    exec(compile(text, name, "exec"), names)
    return names["total"]

def fail(total):
    try:
        total(1, 0)
    except ZeroDivisionError:
        assert treefall.capture()

{body}
assert treefall.flush(60)
"""


def innermost(host, python, body, generated=GENERATED, **options):
    """The last frame of each report."""
    body = textwrap.dedent(body)
    host.run(python, PROGRAM.format(generated=generated, source_map=MAP, body=body), **options)
    return [report["exceptions"][0]["frames"][-1] for report in host.reports()]


def location(frame):
    method = frame["generated"] and frame["generated"]["method"]
    return os.path.basename(frame["file"]), frame["line"], frame["source"], method


def inline(source_map):
    return (
        "data:application/json;base64," + base64.b64encode(json.dumps(source_map).encode()).decode()
    )


def test_code_compiled_under_its_authors_name_points_at_the_authors_line(host, python):
    path = host.write("orders.dsl", ORIGINAL)
    (frame,) = innermost(
        host,
        python,
        f"""
        treefall.init()
        treefall.register_generated({str(path)!r}, generated=Q, source={str(path)!r})
        fail(load({str(path)!r}))
        """,
    )
    assert location(frame) == ("orders.dsl", 5, FAILING, "tokens")
    assert (frame["generated"]["line"], frame["generated"]["source"]) == (
        3,
        "    return base / count",
    )
    assert frame["in_app"] and frame["locals"]["count"] == "0"
    if python.version >= (3, 11):
        assert FAILING[frame["column"] : frame["end_column"]] == "base / count"


def test_registering_works_before_init_or_after_a_report_and_outlasts_the_source(host, any_python):
    host.write("orders.dsl", ORIGINAL)
    frames = innermost(
        host,
        any_python,
        """
        path = pathlib.Path("orders.dsl")
        treefall.register_generated("<early>", generated=Q.encode(), source=path)
        treefall.init()
        late = load("late.py")
        fail(late)
        treefall.register_generated(pathlib.Path("late.py").absolute(), generated=Q, source=path)
        path.unlink()
        fail(late)
        fail(load("<early>"))
        """,
    )
    remapped = ("orders.dsl", 5, FAILING, "tokens")
    assert [location(frame) for frame in frames] == [("late.py", 3, None, None), remapped, remapped]


def test_registering_again_replaces_and_older_code_keeps_its_own_source(host, any_python):
    host.write("orders.dsl", ORIGINAL)
    host.write("other.dsl", "\n" + ORIGINAL)
    frames = innermost(
        host,
        any_python,
        """
        treefall.init()
        old = load("<orders>")
        for source in "other.dsl", "orders.dsl":
            treefall.register_generated("<orders>", generated=Q, source=source)
            fail(old)
        treefall.register_generated("<orders>", generated="\\n\\n" + Q, source="other.dsl")
        fail(old)
        fail(load("<orders>", "\\n\\n" + Q))
        fail(load("<orders>", "def total(left, right): return left / right"))
        """,
    )
    assert [location(frame)[:2] for frame in frames] == [
        ("other.dsl", 6),
        ("orders.dsl", 5),
        ("orders.dsl", 5),
        ("other.dsl", 6),
        ("<orders>", 1),
    ]


def test_a_source_is_not_mistaken_for_generated_code_that_reuses_its_name(host, any_python):
    host.write("orders.py", "\n" + GENERATED)
    frames = innermost(
        host,
        any_python,
        """
        import orders
        treefall.init()
        treefall.register_generated(orders.__file__, generated=Q, source="orders.py")
        fail(orders.total)
        fail(load(orders.__file__))
        """,
    )
    assert [(frame["line"], location(frame)[3]) for frame in frames] == [(4, None), (4, "tokens")]


def test_a_map_is_taken_in_each_form(host, any_python):
    host.write("orders.dsl", ORIGINAL)
    host.write("maps/orders.map", json.dumps(MAP | {"sourceRoot": ".."}))
    frames = innermost(
        host,
        any_python,
        """
        treefall.init()
        index = {"version": 3, "sections": [{"offset": {"line": 0, "column": 0}, "map": MAP}]}
        text, path = json.dumps(MAP), "maps/orders.map"
        for number, form in enumerate([MAP, index, text, text.encode(), path, pathlib.Path(path)]):
            for source in None, "orders.dsl":
                name = f"<{number} {source}>"
                treefall.register_generated(name, generated=Q, source=source, source_map=form)
                fail(load(name))
        """,
    )
    assert [location(frame) for frame in frames] == 12 * [("orders.dsl", 5, FAILING, "source-map")]


def test_a_bad_map_falls_back_to_matching_tokens(host, any_python):
    host.write("orders.dsl", ORIGINAL)
    frames = innermost(
        host,
        any_python,
        """
        treefall.init()
        for bad in "{", "absent.map", dict(MAP, mappings="!"):
            treefall.register_generated("<q>", generated=Q, source="orders.dsl", source_map=bad)
            fail(load("<q>"))
        treefall.register_generated("<q>", generated=Q, source="absent.dsl")
        fail(load("<q>"))
        """,
    )
    assert [location(frame) for frame in frames[:3]] == 3 * [("orders.dsl", 5, FAILING, "tokens")]
    assert location(frames[3]) == ("<q>", 3, "    return base / count", None)
    assert "absent.dsl" in frames[3]["remap_doubt"]


def test_a_registered_source_is_followed_and_a_cycle_ends(host, any_python):
    host.write("orders.dsl", ORIGINAL)
    chained, circular = innermost(
        host,
        any_python,
        """
        treefall.init()
        small = "def total(price,count):base=price*2;return base/count"
        treefall.register_generated("<small>", generated=small, source="<plain>")
        treefall.register_generated("<plain>", generated=Q, source="orders.dsl", source_map=MAP)
        fail(load("<small>", small))
        treefall.register_generated("<plain>", generated=Q, source="<small>")
        fail(load("<small>", small))
        """,
    )
    assert location(chained) == ("orders.dsl", 5, FAILING, "tokens")
    assert circular["generated"]["file"] == "<small>"


def test_memory_is_bounded_and_the_newest_registration_holds(host, any_python):
    host.write("orders.dsl", ORIGINAL)
    (frame,) = innermost(
        host,
        any_python,
        """
        import tracemalloc
        treefall.init()
        tracemalloc.start()
        for number in range(300):
            text = f"{Q}#{number:500000}"
            treefall.register_generated(f"<{number % 150}>", generated=text, source="orders.dsl")
        assert tracemalloc.get_traced_memory()[0] < 40 << 20
        fail(load("<149>", text))
        """,
    )
    assert location(frame) == ("orders.dsl", 5, FAILING, "tokens")


def test_a_wrong_call_is_an_error_that_says_what_to_give(host, any_python):
    cases = {
        "3, generated='', source='p'": "TypeError filename must be a str or a path, not int",
        "'', generated='', source='p'": "ValueError filename is ''",
        "'q', generated=Path('q'), source='p'": "TypeError generated must be the text",
        "'q', generated=''": "TypeError give source",
        "'q', generated='', source='a\\nb'": "ValueError source is 'a\\nb'; give a file's name",
        "'q', generated='', source_map=3": "TypeError source_map must be JSON, a dict or a path",
        "'q', generated='', source_map={'a': {1}}": "TypeError source_map must hold only",
    }
    done = host.run(
        any_python,
        f"""
        import treefall
        from pathlib import Path
        for arguments in {list(cases)!r}:
            try:
                eval(f"treefall.register_generated({{arguments}})")
            except Exception as error:
                print(type(error).__name__, error)
        """,
    )
    lines = done.stdout.splitlines()
    assert [line[: len(start)] for line, start in zip(lines, cases.values())] == [*cases.values()]


def spooled(host, python, body, generated):
    """Return every byte that the agent spooled. The daemon must be down, so that none is sent."""
    program = PROGRAM.format(generated=generated, source_map=MAP, body=textwrap.dedent(body))
    host.run(python, program.replace("assert treefall.flush(60)", ""))
    return b"".join(path.read_bytes() for path in host.spool.glob("*/*.seg"))


SECRET_ORIGINAL = ORIGINAL.replace("# The rules of an order.", 'let password = "open sesame"')
SECRET_GENERATED = GENERATED.replace("price * 2", 'price * len("open sesame")')


@pytest.mark.parametrize("way", ["file", "content", "inline"])
def test_a_secret_of_the_source_is_masked_in_every_text(host, daemon, any_python, way):
    with_content = MAP | {"sourcesContent": [SECRET_ORIGINAL], "x_copy": SECRET_ORIGINAL}
    comment = f"# sourceMappingURL={inline(with_content)}\n" if way == "inline" else ""
    host.write("q.py", SECRET_GENERATED + comment)
    host.write("q.map", json.dumps(with_content))
    if way == "file":
        host.write("orders.dsl", SECRET_ORIGINAL)
    given = {"file": "source='orders.dsl'", "content": "source_map='q.map'"}.get(way)
    daemon.stop()
    written = spooled(
        host,
        any_python,
        f"""
        import q
        treefall.init()
        text = open("q.py").read()
        {given and f"treefall.register_generated(q.__file__, generated=text, {given})"}
        fail(q.total)
        """,
        "",
    )
    assert b'let password = "***********"' in written and b'len("***********")' in written
    assert b"sesame" not in written and inline(with_content)[-60:].encode() not in written
    daemon.start()
    (report,) = host.wait_for(1)
    assert location(report["exceptions"][0]["frames"][-1])[:3] == ("orders.dsl", 5, FAILING)


def test_with_source_off_a_map_still_remaps_and_no_text_is_sent(host, daemon, python):
    host.write(
        "q.py", f"{GENERATED}# sourceMappingURL={inline(MAP | {'sourcesContent': [ORIGINAL]})}"
    )
    host.write("orders.dsl", ORIGINAL)
    daemon.stop()
    written = spooled(
        host,
        python,
        """
        import q
        treefall.init(source=False, locals=False)
        fail(q.total)
        treefall.register_generated("<q>", generated=Q, source="orders.dsl", source_map=MAP)
        fail(load("<q>"))
        """,
        GENERATED,
    )
    assert b"orders.dsl" in written and b"price" not in written
    daemon.start()
    frames = [report["exceptions"][0]["frames"][-1] for report in host.wait_for(2)]
    assert [location(frame) for frame in frames] == 2 * [("orders.dsl", 5, None, "source-map")]


IMPORT = "treefall.init()\nimport q\n{}\nfail(q.total)"


@pytest.mark.parametrize(
    "url",
    [
        "the%20maps/q.map?v=2",
        "file://{folder}/the%20maps/q.map",
        inline(MAP),
        "data:application/json," + "".join(f"%{byte:02x}" for byte in json.dumps(MAP).encode()),
    ],
    ids=["relative", "file", "base64", "percent"],
)
def test_a_comment_names_the_map_of_an_imported_file(host, any_python, url):
    host.write("orders.dsl", ORIGINAL)
    host.write("the maps/q.map", json.dumps(MAP | {"sources": ["../orders.dsl"]}))
    host.write("q.py", f"{GENERATED}# sourceMappingURL={url.format(folder=host.folder)}\n\n# End.")
    (frame,) = innermost(host, any_python, IMPORT.format(""))
    assert location(frame) == ("orders.dsl", 5, FAILING, "source-map")
    assert frame["file"] == str(host.folder / "orders.dsl")


def test_comments_are_followed_through_a_chain(host, python):
    host.write("src/orders.dsl", ORIGINAL)
    host.write("src/plain.py", f"{GENERATED}# sourceMappingURL={inline(MAP)}\n")
    shifted = MAP | {"sources": ["unused.py", "src/plain.py"], "mappings": ";ACAA;AACA;AACA"}
    host.write("q.py.map", json.dumps(shifted))
    host.write("q.py", f"\n{GENERATED}# sourceMappingURL=q.py.map\n")
    (frame,) = innermost(host, python, IMPORT.format(""))
    assert location(frame) == ("orders.dsl", 5, FAILING, "source-map")
    assert frame["generated"]["line"] == 4


def test_a_source_that_is_edited_meanwhile_gives_its_line_but_no_text(host, any_python):
    host.write("orders.dsl", ORIGINAL)
    host.write("q.py", f"{GENERATED}# sourceMappingURL={inline(MAP)}\n")
    edit = "import time; time.sleep(0.05); open('orders.dsl', 'w').write('new\\n' * 9)"
    (frame,) = innermost(host, any_python, IMPORT.format(edit))
    assert location(frame) == ("orders.dsl", 5, None, "source-map")


@pytest.mark.parametrize("url", ["http://{daemon.http}/q.map", "pipe", "src", "absent.map"])
def test_only_a_local_regular_file_is_a_map(host, daemon, any_python, url):
    os.mkfifo(host.folder / "pipe")
    host.write("src/orders.dsl", ORIGINAL)
    host.write("q.map", json.dumps(MAP))
    host.write("q.py", f"{GENERATED}# sourceMappingURL={url.format(daemon=daemon)}\n")
    (frame,) = innermost(host, any_python, IMPORT.format(""))
    assert location(frame) == ("q.py", 3, "    return base / count", None)
