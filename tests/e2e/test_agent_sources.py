"""Source text travels with a report, and is never newer than the code that ran."""

import os
import zipfile

import pytest

CALL = """
    import os, sys, time, treefall
    {before}
    treefall.init({settings})
    import orders
    {change}
    try:
        orders.total(0)
    except ZeroDivisionError:
        treefall.capture()
    assert treefall.flush(60)
"""
ORDERS = "def total(count):\n    return 10 / count  # old\n"


def innermost(host, python, *, before="", change="", settings=""):
    host.run(python, CALL.format(before=before, change=change, settings=settings))
    report = host.reports()[-1]
    return report, report["exceptions"][0]["frames"][-1]


@pytest.mark.parametrize(
    ("head", "encoding", "newline"),
    [
        ("#\n#\n", "utf-8-sig", "\r\n"),
        ("#!/usr/bin/python\n# -*- coding: cp1251 -*-\n", "cp1251", "\n"),
        ("\n# vim: set fileencoding=koi8_r :\n", "koi8-r", "\n"),
        ("# coding: shift_jis\n#\n", "shift_jis", "\r"),
        ("# coding: utf-8-unix\n#\n", "utf-8", "\n"),
        ("pass\n# coding: cp1251\n", "utf-8", "\n"),
    ],
)
def test_a_file_in_any_declared_encoding(host, any_python, head, encoding, newline):
    text = head + "def total(count):\n    return 'итог', 10 / count\n"
    host.write("orders.py", text.replace("\n", newline).encode(encoding))
    _, frame = innermost(host, any_python)
    assert (frame["line"], frame["source"]) == (4, "    return 'итог', 10 / count")


@pytest.mark.parametrize("import_first", ["", "import orders"])
@pytest.mark.parametrize(
    "text",
    [
        "# NEW\n# NEW\n" + ORDERS,
        ORDERS.replace("old", "NEW"),
        "NEW = (",
        "\udcff NEW",
    ],
    ids=["shifted", "comment", "broken", "undecodable"],
)
def test_a_file_written_after_it_was_loaded_is_withheld(host, python, text, import_first):
    host.write("orders.py", ORDERS)
    data = text.encode(errors="surrogateescape").hex()
    change = f"time.sleep(0.02); open('orders.py', 'wb').write(bytes.fromhex({data!r}))"
    report, frame = innermost(host, python, before=import_first, change=change)
    assert (frame["line"], frame["source"], frame["source_changed"]) == (2, None, True)
    for style in ("pretty", "python"):
        shown = host.cli("show", report["id"], "--format", style).stdout
        assert "changed" in shown and "NEW" not in shown and "10 / count" not in shown


def test_an_edit_that_keeps_the_size_and_the_time_is_seen(host, python):
    host.write("orders.py", ORDERS)
    before = os.stat(host.folder / "orders.py")
    os.utime(
        host.write("new", ORDERS.replace("10", "99")), ns=(before.st_atime_ns, before.st_mtime_ns)
    )
    _, frame = innermost(host, python, change="os.replace('new', 'orders.py')")
    assert (frame["source"], frame["source_changed"]) == (None, True)


@pytest.mark.parametrize(
    "switch",
    [
        "os.symlink('41', 'next'); os.replace('next', 'current')",
        "os.rename('42', 'gone'); os.rename('41', '42')",
    ],
    ids=["link", "folder"],
)
def test_a_switch_to_an_older_release_is_seen(host, any_python, switch):
    host.write("41/orders.py", "# Older.\n" + ORDERS)
    host.write("42/orders.py", ORDERS)
    (host.folder / "current").symlink_to("42")
    _, frame = innermost(host, any_python, before="sys.path.append('current')", change=switch)
    assert (frame["source"], frame["source_changed"]) == (None, True)


def test_a_file_written_before_it_was_loaded_or_only_touched_is_shown(host, python):
    # Compiling it again must not repeat its warning.
    text = ORDERS + "x = 1 is 1\n"
    program = CALL.format(
        before=f"open('orders.py', 'w').write({text!r})",
        change="os.chmod('orders.py', 0o600); os.utime('orders.py')",
        settings="",
    )
    assert host.run(python, program).stderr.count("SyntaxWarning") == 1
    frame = host.report()["exceptions"][0]["frames"][-1]
    assert frame["source"] == "    return 10 / count  # old"


@pytest.mark.parametrize("import_first", ["", "import orders"])
def test_a_file_written_again_with_the_same_bytes_is_shown(host, any_python, import_first):
    host.write("orders.py", ORDERS)
    change = f"open('orders.py', 'w').write({ORDERS!r})"
    assert innermost(host, any_python, before=import_first, change=change)[1]["source"]


def test_each_version_of_a_reloaded_module_has_its_own_text(host, python):
    host.write("orders.py", ORDERS)
    host.run(
        python,
        f"""
        import importlib, orders, treefall
        treefall.init()

        def capture(function):
            try:
                function(0)
            except ZeroDivisionError:
                treefall.capture()

        old = orders.total
        capture(old)
        open("orders.py", "w").write({ORDERS.replace("old", "newer")!r})
        capture(importlib.reload(orders).total)
        capture(old)
        assert treefall.flush(60)
        """,
    )
    sources = [report["exceptions"][0]["frames"][-1]["source"] for report in host.reports()]
    assert [source.split("# ")[1] for source in sources] == ["old", "newer", "old"]


def test_a_zip_is_read_unless_it_was_replaced(host, python):
    for name, text in (("app.zip", ORDERS), ("new.zip", "# NEW\n" + ORDERS)):
        with zipfile.ZipFile(host.folder / name, "w") as bundle:
            bundle.writestr("orders.py", text)
    before = "sys.path.append('app.zip')"
    assert innermost(host, python, before=before)[1]["source"].endswith("# old")
    _, frame = innermost(host, python, before=before, change="os.replace('new.zip', 'app.zip')")
    assert (frame["source"], frame["source_changed"]) == (None, True)


def test_text_that_does_not_match_the_code_is_shown_only_in_the_python_format(host, python):
    host.run(
        python,
        """
        import treefall
        treefall.init()
        code = compile("1 / 0", "made.py", "exec")
        open("made.py", "w").write("oth" + "er = 1\\n")
        try:
            exec(code, {})
        except ZeroDivisionError:
            treefall.capture()
        assert treefall.flush(60)
        """,
    )
    report = host.report()
    assert report["exceptions"][0]["frames"][-1]["source_changed"]
    assert "other" not in host.cli("show", report["id"]).stdout
    assert "other = 1" in host.traceback(report["id"])


def test_a_file_over_the_limit_keeps_its_first_lines(host, any_python):
    host.write("orders.py", ORDERS + "# padding\n" * 500_000)
    _, frame = innermost(host, any_python)
    assert frame["source"].endswith("# old") and frame["source_cut"]


def test_source_can_be_turned_off(host, any_python):
    host.write("orders.py", ORDERS)
    _, frame = innermost(host, any_python, settings="source=False")
    assert (frame["line"], frame["source"], frame["source_changed"]) == (2, None, False)


def test_a_file_name_that_is_a_pipe_is_not_read(host, any_python):
    os.mkfifo(host.folder / "pipe.py")
    host.write("orders.py", f"exec(compile({ORDERS!r}, 'pipe.py', 'exec'))")
    assert innermost(host, any_python)[1]["source"] is None
