"""init, capture, flush, tags, breadcrumbs and before_send."""

import json
import re

import pytest


def test_a_capture_comes_back_with_its_id_and_origin(host, python):
    done = host.run(
        python,
        """
        import os, treefall
        treefall.init(release="1.2", host="web-1")
        try:
            {}["sku"]
        except KeyError:
            print(treefall.capture(tags={"job": "nightly", "try": 2}), os.getpid())
        assert treefall.flush(60)
        """,
        env={"TREEFALL_RELEASE": "loses", "TREEFALL_ENVIRONMENT": "staging"},
    )
    report_id, pid = done.stdout.split()
    assert re.fullmatch("[0-9a-f]{32}", report_id)
    report = host.report()
    assert (report["id"], report["pid"], report["host"]) == (report_id, int(pid), "web-1")
    assert (report["type"], report["message"], report["level"]) == ("KeyError", "'sku'", "error")
    assert (report["release"], report["environment"]) == ("1.2", "staging")
    assert report["runtime"] == {"name": "cpython", "version": "{}.{}.{}".format(*python.version)}
    assert report["tags"] == {"job": "nightly", "try": "2"}
    assert [(thread["id"], thread["name"]) for thread in report["threads"]] == [
        (int(pid), "MainThread")
    ]


def test_capture_returns_none_where_nothing_is_recorded(host, python):
    host.run(
        python,
        """
        import treefall
        assert treefall.capture(ValueError("before init")) is None and treefall.flush()
        treefall.init()
        assert treefall.capture() is None
        assert treefall.capture("no exception") is None
        assert treefall.capture(ValueError) is None
        assert treefall.flush()
        """,
    )
    assert host.reports() == []


def test_wrong_arguments_to_capture_do_not_lose_the_report(host, any_python):
    done = host.run(
        any_python,
        """
        import treefall
        treefall.init()
        assert treefall.capture(ValueError("kept"), tags=[1], fingerprint=7, level="loud")
        assert treefall.flush(60)
        """,
    )
    report = host.report()
    assert (report["message"], report["tags"], report["fingerprint"]) == ("kept", {}, ["7"])
    assert "tags must be a dict" in done.stderr and "a level is one of" in done.stderr


def test_a_wrong_argument_to_init_is_an_error_that_names_it(host, any_python):
    cases = {
        "server='localhost'": "ValueError server is 'localhost'; give HOST:PORT",
        "server='ftp://a:1'": "ValueError server is 'ftp://a:1'; give HOST:PORT",
        "server='a:99999'": "ValueError server is 'a:99999'",
        "server=7411": "TypeError server must be a str, not int",
        "project='a b'": "ValueError project is 'a b'",
        "token='a\\nb'": "ValueError token must be printable",
        "locals='no'": "TypeError locals must be True or False, not str",
        "before_send=3": "TypeError before_send must be a function",
        "tags=[1]": "TypeError tags must be a dict",
        "in_app=[1]": "TypeError each of in_app must be a path",
        "trail=-1": "ValueError trail is -1",
        "max_frames=0": "ValueError max_frames is 0; it must be from 2",
        "dsn='x'": "TypeError init() got an unexpected keyword argument 'dsn'",
    }
    done = host.run(
        any_python,
        f"""
        import sys, treefall
        for arguments in {list(cases)!r}:
            try:
                eval(f"treefall.init({{arguments}})")
            except Exception as error:
                print(type(error).__name__, error)
        assert sys.excepthook.__module__ == "sys"
        """,
    )
    lines = done.stdout.splitlines()
    assert [line[: len(start)] for line, start in zip(lines, cases.values())] == [*cases.values()]


def test_a_wrong_variable_warns_and_lets_the_program_run(host, any_python):
    program = "import treefall; treefall.init(); print(treefall.capture(ValueError()))"
    done = host.run(any_python, program, env={"TREEFALL_SERVER": "nowhere"})
    assert done.stdout == "None\n"
    assert "TREEFALL_SERVER is 'nowhere'; give HOST:PORT" in done.stderr


def test_tags_and_the_latest_breadcrumbs_go_with_each_report(host, python):
    host.run(
        python,
        """
        import treefall, uuid
        treefall.init(tags={"region": "eu", "job": "any"}, max_breadcrumbs=2)
        treefall.set_tag("user", uuid.UUID(int=1))
        treefall.set_tag("region", None)
        for number in range(3):
            treefall.add_breadcrumb(f"step {number}", category="db", data={"rows": number})
        treefall.capture(ValueError(), tags={"job": "nightly"}, level="warning")
        treefall.capture(ValueError())
        assert treefall.flush(60)
        """,
    )
    first, second = host.reports()
    user = "00000000-0000-0000-0000-000000000001"
    assert (first["tags"], first["level"]) == ({"job": "nightly", "user": user}, "warning")
    assert second["tags"] == {"job": "any", "user": user}
    assert [(c["message"], c["category"], c["level"], c["data"]) for c in first["breadcrumbs"]] == [
        ("step 1", "db", "info", {"rows": "1"}),
        ("step 2", "db", "info", {"rows": "2"}),
    ]


def test_before_send_changes_or_drops_a_report_and_cannot_lose_one_by_failing(host, python):
    done = host.run(
        python,
        """
        import treefall

        def before_send(event):
            assert treefall.capture(OSError("from inside")) is None
            if isinstance(event.exception, KeyError):
                return None
            if isinstance(event.exception, TypeError):
                raise SystemExit
            event.tags["seen"] = event.mechanism
            event.message, event.level, event.locals = "scrubbed", "info", False
            del event.breadcrumbs[0]
            return event

        def capture(error):
            try:
                raise error
            except Exception:
                return treefall.capture()

        treefall.init(before_send=before_send)
        treefall.add_breadcrumb("private")
        treefall.add_breadcrumb("public")
        assert capture(KeyError()) is None
        assert capture(ValueError("private")) and capture(TypeError("kept"))
        assert treefall.flush(60)
        """,
    )
    changed, kept = host.reports()
    assert (changed["message"], changed["level"]) == ("scrubbed", "info")
    assert changed["tags"] == {"seen": "capture"}
    assert [crumb["message"] for crumb in changed["breadcrumbs"]] == ["public"]
    assert not changed["exceptions"][0]["frames"][0]["locals"]
    assert (kept["message"], len(kept["breadcrumbs"])) == ("kept", 2)
    assert "before_send raised SystemExit" in done.stderr


def test_a_second_init_changes_later_reports_only(host, any_python):
    host.run(
        any_python,
        """
        import treefall
        for release, project in (("1", "default"), ("2", "default"), ("3", "shop")):
            treefall.init(release=release, project=project)
            treefall.capture(ValueError(release))
        assert treefall.flush(60)
        """,
    )
    assert [(r["message"], r["release"]) for r in host.reports()] == [("1", "1"), ("2", "2")]
    assert [row["message"] for row in host.rows("reports", "--json", "--project", "shop")] == ["3"]


@pytest.mark.parametrize("timeout", ["-1", "float('nan')", "'2'"])
def test_flush_rejects_an_invalid_timeout(host, any_python, timeout):
    done = host.run(any_python, f"import treefall; treefall.flush({timeout})", status=1)
    assert "pass seconds, as in treefall.flush(5)" in done.stderr


def test_starting_imports_nothing_heavy_and_leaves_no_thread_descriptor_or_child(host, python):
    done = host.run(
        python,
        """
        import os, sys
        modules, descriptors = set(sys.modules), os.listdir("/proc/self/fd")
        import treefall
        treefall.init()
        try:
            1 / 0
        except ZeroDivisionError:
            treefall.capture()
        assert treefall.flush(60)
        added = [name for name in set(sys.modules) - modules if not name.startswith("treefall")]
        assert os.listdir("/proc/self/fd") == descriptors
        assert os.listdir("/proc/self/task") == [str(os.getpid())]
        libraries = open("/proc/self/maps").read()
        assert "grpc" not in libraries and "protobuf" not in libraries
        import json
        print(json.dumps(added))
        """,
    )
    assert set(json.loads(done.stdout)) <= {"__future__", "_contextvars", "atexit", "gc"}
