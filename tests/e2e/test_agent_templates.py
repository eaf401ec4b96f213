"""Frames of Mako and Jinja2 templates point at the template, with no set-up."""

import os
import shutil
import sysconfig
import textwrap

import pytest

MAKO = """\
<%def name="share(count)">
  <b>${10 / count}</b>
</%def>
<h1>Orders</h1>
% for count in counts:
  <li>${share(count)}</li>
% endfor
"""
JINJA = """\
{% macro share(count) %}
  <b>{{ 10 / count }}</b>
{% endmacro %}
<h1>Orders</h1>
{% for count in counts %}
  <li>{{ share(count) }}</li>
{% endfor %}
"""
PROGRAM = """
import treefall
TEXT = {text!r}
{before}
treefall.init({settings})
try:
{body}
except Exception:
    assert treefall.capture()
assert treefall.flush(60)
"""


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    """Both engines are pure Python, so every interpreter can import a copy of the tests' own."""
    folder = tmp_path_factory.mktemp("engines") / "site-packages"
    for name in "jinja2", "mako", "markupsafe":
        shutil.copytree(os.path.join(sysconfig.get_path("purelib"), name), folder / name)
    return folder


@pytest.fixture
def engines(host, packages):
    host.env["PYTHONPATH"] += f"{os.pathsep}{packages}"
    return host


def fail(host, python, text, body, before="", settings=""):
    host.write("page.html", text)
    body = textwrap.indent(textwrap.dedent(body), "    ")
    host.run(python, PROGRAM.format(text=text, before=before, body=body, settings=settings))
    return host.reports()[-1]


def template_frames(frames):
    return [frame for frame in frames if frame["in_app"] and not frame["file"].endswith("app.py")]


def locations(report):
    frames = template_frames(report["exceptions"][0]["frames"])
    return [(os.path.basename(frame["file"]), frame["line"], frame["source"]) for frame in frames]


def expected(name, text, *lines):
    return [(name, line, text.splitlines()[line - 1]) for line in lines]


def test_mako_gives_the_templates_line_and_columns(engines, python):
    body = (
        "from mako.template import Template; Template(filename='page.html').render(counts=[1, 0])"
    )
    report = fail(engines, python, MAKO, body)
    found = locations(report)
    assert [found[0], found[-1]] == expected("page.html", MAKO, 6, 2)
    frame = report["exceptions"][0]["frames"][-1]
    assert frame["generated"]["method"] == "source-map" and frame["locals"]["count"] == "0"
    if python.version >= (3, 11):
        assert frame["source"][frame["column"] : frame["end_column"]] == "10 / count"


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("TEXT", "<template>"),
        ("TEXT.encode(), uri='shop/list'", "list"),
        ("filename='page.html'", "page.html"),
        ("filename='page.html', module_directory='modules'", "page.html"),
    ],
)
def test_mako_in_memory_or_in_a_module_file(engines, any_python, arguments, name, when):
    load = f"from mako.template import Template; page = Template({arguments})"
    before, after = (load, "") if when == "before" else ("", load)
    report = fail(engines, any_python, MAKO, f"{after}\npage.render(counts=[0])", before)
    assert locations(report)[-1:] == expected(name, MAKO, 2)


def test_mako_code_that_runs_as_its_template_loads(engines, any_python):
    text = "<p>\n<%!\n  rate = 1\n  share = rate / 0\n%>\n"
    report = fail(engines, any_python, text, "import mako.template as t; t.Template(TEXT)")
    assert locations(report) == expected("<template>", text, 4)


def test_two_mako_templates_of_one_uri_are_told_apart(engines, any_python):
    body = """
        from mako.template import Template
        first, second = Template(TEXT, uri="page"), Template("\\n\\n" + TEXT, uri="page")
        first.render(counts=[0])
    """
    assert locations(fail(engines, any_python, MAKO, body))[-1:] == expected("page", MAKO, 2)


def test_jinja_frames_have_the_text_that_was_loaded_and_no_carets(engines, python):
    body = """
        import jinja2
        page = jinja2.Environment(loader=jinja2.FileSystemLoader(".")).get_template("page.html")
        open("page.html", "w").write("edited\\n" * 9)
        page.render(counts=[0])
    """
    report = fail(engines, python, JINJA, body)
    assert locations(report) == expected("page.html", JINJA, 6, 2)
    assert {frame["column"] for frame in template_frames(report["exceptions"][0]["frames"])} == {
        None
    }
    assert "{{ 10 / count }}</b>\nZeroDivisionError" in engines.traceback(report["id"])


@pytest.mark.parametrize(
    ("load", "name", "when"),
    [
        ("Template(TEXT)", "<template>", "after"),
        ("Environment(loader=DictLoader({'a': TEXT})).get_template('a')", "<template>", "before"),
        (
            "Environment(loader=FileSystemLoader('.')).get_template('page.html')",
            "page.html",
            "before",
        ),
    ],
)
@pytest.mark.parametrize(
    ("call", "lines"),
    [("page.render(counts=[0])", (6, 2)), ("page.make_module({'counts': []}).share(0)", (2,))],
    ids=["rewritten", "as it ran"],
)
def test_jinja_from_any_loader(engines, any_python, load, name, when, call, lines):
    load = f"from jinja2 import *; page = {load}"
    before, after = (load, "") if when == "before" else ("", load)
    report = fail(engines, any_python, JINJA, f"{after}\n{call}", before)
    assert locations(report) == expected(name, JINJA, *lines)


def test_a_jinja_syntax_error_shows_its_line(engines, any_python):
    text = "<p>\n{% for %}\n"
    report = fail(engines, any_python, text, "import jinja2; jinja2.Template(TEXT)")
    assert locations(report) == expected("<unknown>", text, 2)


@pytest.mark.parametrize(
    ("load", "expression"),
    [
        ("from jinja2 import Template", "{{ 1 / 0 }}"),
        ("from mako.template import Template", "${1/0}"),
    ],
)
def test_a_templates_secrets_are_masked(engines, any_python, load, expression):
    text = f"Don't: <a href=/in?api_key=a1b2c3 >{expression}"
    report = fail(engines, any_python, text, f"{load}; Template(TEXT).render()")
    assert locations(report)[-1][2] == text.replace("a1b2c3", "******")


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize(
    ("module", "text"), [("jinja2", JINJA), ("mako.template", MAKO)], ids=["j", "m"]
)
def test_the_trail_has_the_templates_lines(engines, any_python, module, text, when):
    load = f"import {module} as engine; page = " + (
        "engine.Template(filename='page.html')"
        if text is MAKO
        else "engine.Environment(loader=engine.FileSystemLoader('.')).get_template('page.html')"
    )
    before, after = (load, "") if when == "before" else ("", load)
    report = fail(
        engines, any_python, text, f"{after}\npage.render(counts=[0])", before, "trail=200"
    )
    lines = [frame["line"] for frame in report["trail"] if frame["generated"]]
    assert lines[-1] == 2 and {5, 6} < set(lines) <= set(range(1, 8))


def test_no_engine_is_imported_and_a_template_is_not_kept_alive(engines, any_python):
    engines.run(
        any_python,
        """
        import gc, sys, treefall, weakref
        treefall.init()
        treefall.capture(ValueError())
        assert not {"jinja2", "mako"} & set(sys.modules)
        import jinja2, mako.template

        class Text(str):
            pass

        for engine in jinja2, mako.template:
            text = Text("page")
            alive = weakref.ref(text)
            assert engine.Template(text).render() == "page"
            del text
            gc.collect()
            assert alive() is None, engine
        """,
    )
