"""`treefall remap`: its flags, its input and its output. It needs no daemon."""

import base64
import json
import subprocess

import pytest
from harness import TIMEOUT, Host
from ports import free_address

SOURCE = "# Tarifs d'été\nrule coût:\n    'é' + price / quantity\n"
GENERATED = "import rules\ndef coût(): return 'é' + price / quantity\n"
DIVISION = "2:27-2:43"
BY_TOKENS = ["--generated", "shop.py", "--source", "shop.rules"]
NOWHERE = dict.fromkeys(["file", "line", "column", "end_line", "end_column", "name"])
# Column 0 is from a.ts 1:0, column 4 from a.ts 3:2 and named, and column 8 from b.ts 4:2.
MAP = {
    "version": 3,
    "sourceRoot": "src/",
    "sources": ["a.ts", "b.ts"],
    "names": ["total"],
    "mappings": "AAAA,IAEEA,ICCA",
    "ignoreList": [1],
}


@pytest.fixture
def host(tmp_path):
    machine = Host(tmp_path, free_address())
    save(machine, "shop.rules", SOURCE)
    save(machine, "shop.py", GENERATED)
    save(machine, "app.js.map", json.dumps(MAP))
    return machine


def save(host, name, text, encoding="utf-8"):
    (host.folder / name).parent.mkdir(exist_ok=True)
    (host.folder / name).write_bytes(text.encode(encoding))


def ask(host, flags, *positions, **options):
    return host.cli("remap", *flags, input="\n".join(positions).encode(), **options)


def answers(host, flags, *positions):
    done = ask(host, [*flags, "--json"], *positions)
    return [json.loads(line) for line in done.stdout.splitlines()]


def places(host, flags, *positions):
    return [(row["file"], row["line"], row["column"]) for row in answers(host, flags, *positions)]


@pytest.mark.parametrize("method", ["tokens", "window"])
def test_answers_a_span_in_utf8_bytes(host, method):
    (answer,) = answers(host, [*BY_TOKENS, "--method", method], DIVISION)
    assert 0.5 < answer.pop("confidence") <= 1
    assert answer == {
        "file": "shop.rules",
        "line": 3,
        "column": 11,
        "end_line": 3,
        "end_column": 27,
        "name": "price",
        "method": method,
        "ignored": False,
    }


def test_a_point_has_no_end_and_a_line_no_column(host):
    save(host, "shop.py", "import rules\ndef coût():\n    return 'é' + price / quantity\n")
    point, line = answers(host, BY_TOKENS, "3:26", "3")
    assert (point["line"], point["column"], point["end_column"]) == (3, 19, None)
    assert (line["line"], line["column"]) == (3, None)


@pytest.mark.parametrize("position", ["1", "3", "2:900", "2147483647:2147483647"])
def test_the_line_is_null_where_nothing_maps(host, position):
    rest = {"method": "tokens", "confidence": 0, "ignored": False}
    assert answers(host, BY_TOKENS, position) == [NOWHERE | rest]


def test_is_unsure_of_what_the_translator_added(host):
    (answer,) = answers(host, BY_TOKENS, "1:0-1:12")
    assert answer["confidence"] < 0.5


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_reads_files_however_they_were_saved(host, encoding, ending):
    save(host, "shop.rules", SOURCE.replace("\n", ending), encoding)
    save(host, "app.js.map", json.dumps(MAP | {"sourceRoot": "é"}, ensure_ascii=False), encoding)
    assert places(host, BY_TOKENS, DIVISION) == [("shop.rules", 3, 11)]
    assert places(host, ["--map", "app.js.map"], "1:4") == [("é/a.ts", 3, 2)]


def test_a_stray_byte_moves_no_column(host):
    (host.folder / "shop.py").write_bytes(GENERATED.encode() + b"# \x92\n")
    assert places(host, BY_TOKENS, DIVISION) == [("shop.rules", 3, 11)]


def test_reads_a_file_from_a_pipe(host):
    script = f"echo {DIVISION} | treefall remap --generated <(cat shop.py) --source shop.rules"
    assert "shop.rules:3:11-3:27" in host.call("bash", "-c", script).stdout


def test_answers_from_a_map(host):
    named, ignored, missing = answers(host, ["--map", "app.js.map"], "1:7", "1:8", "2:0")
    rest = {"method": "source-map", "confidence": 1, "ignored": False}
    assert named == NOWHERE | rest | {"file": "src/a.ts", "line": 3, "column": 2, "name": "total"}
    assert ignored == NOWHERE | rest | {"file": "src/b.ts", "line": 4, "column": 2, "ignored": True}
    assert missing == NOWHERE | rest | {"confidence": 0}


@pytest.mark.parametrize(
    ("name", "other"), [("first.map", (None, None, None)), ("a.ts.map", ("src/b.ts", 4, 2))]
)
def test_follows_a_chain_of_maps_each_for_the_source_it_is_named_after(host, name, other):
    # Line 3 is from 6:1.
    save(host, name, json.dumps({"version": 3, "sources": ["a.vue"], "mappings": ";;AAKC"}))
    flags = ["--map", "app.js.map", "--map", name]
    assert places(host, flags, "1:4", "1:8") == [("a.vue", 6, 1), other]


@pytest.mark.parametrize(
    "url",
    [
        "../app.js.map",
        "data:application/json;base64," + base64.b64encode(json.dumps(MAP).encode()).decode(),
    ],
    ids=["file", "inline"],
)
def test_follows_the_generated_codes_comment(host, url):
    save(host, "dist/app.js", f"a();b();c()\n//# sourceMappingURL={url}\n")
    assert places(host, ["--generated", "dist/app.js"], "1:4") == [("src/a.ts", 3, 2)]


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (json.dumps(MAP | {"mappings": "AAAA;;AEAA"}), ["--map"], "bad is not a valid source map"),
        ("<html>", ["--map", "app.js.map", "--map"], "bad is not a valid source map"),
        ("a()", ["--generated"], "bad does not end in a sourceMappingURL comment"),
        ("//# sourceMappingURL=gone.map", ["--generated"], "gone.map, which is not a file here"),
        ("//# sourceMappingURL=data:;base64,%", ["--generated"], "the inline map of bad"),
        ("a\0 \0=\0 \0b\0", ["--generated", "shop.py", "--source"], "bad is not text"),
        (";" * 2_000_001, ["--source", "shop.rules", "--generated"], "limit of 2000000 tokens"),
        ("", ["--source", "gone", "--generated"], "cannot read gone"),
        ("", ["--source", ".", "--generated"], "cannot read .: Is a directory"),
    ],
    ids=lambda value: str(value)[:24].replace("\0", ""),
)
def test_answers_nothing_if_a_file_is_unusable(host, text, flags, cause):
    save(host, "bad", text)
    done = ask(host, [*flags, "bad"], "1:0", status=1)
    assert done.stdout == ""
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("position", "cause"),
    [
        *(
            (text, "is not a position")
            for text in ["x", "-1", "1:", "1:-2", "1-2", "1:2-3", "1:2:3", "1:2-3:4:5", "1.5"]
        ),
        ("0:3", "lines count from 1"),
        ("2:5-2:4", "ends before it starts"),
        ("1:99999999999", "over 2147483647"),
    ],
)
def test_names_a_bad_position_and_answers_the_others(host, position, cause):
    done = ask(host, BY_TOKENS, f" {DIVISION}\t", "", position, DIVISION, status=1)
    assert done.stderr.startswith(f"treefall: line 3: '{position}' ")
    assert cause in done.stderr
    assert done.stdout.count("shop.rules:3:11") == 2


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--source", "shop.rules"],
        [*BY_TOKENS, "--map", "app.js.map"],
        [*BY_TOKENS, "--method", "guess"],
        ["--map", "app.js.map", "--method", "window"],
        ["--map", "app.js.map", "1:4"],
    ],
    ids=" ".join,
)
def test_refuses_a_wrong_call(host, flags):
    assert "treefall remap --help" in ask(host, flags, status=2).stderr


def test_prints_a_line_for_people(host):
    assert ask(host, ["--map", "app.js.map"], "1:4", "1:8", "1", "9").stdout.splitlines() == [
        "1:4             src/a.ts:3:2  total  (source-map, 100%)",
        "1:8             src/b.ts:4:2  (source-map, 100%, ignored)",
        "1               src/a.ts:1  (source-map, 33%)  unsure",
        "9               nothing maps here",
    ]


@pytest.mark.parametrize("form", [[], ["--json"]])
def test_sends_no_control_from_its_input_to_the_terminal(host, form):
    odd = "\x1b[2J\x9b\u202e\n"
    save(host, "odd.map", json.dumps(MAP | {"sourceRoot": odd, "names": [odd]}))
    done = ask(host, ["--map", "odd.map", *form], "1:4", "\x1b[2J", status=1)
    for text in (done.stdout, done.stderr):
        assert "[2J" in text
        assert text[:-1].isprintable()


def test_answers_each_position_before_the_next_arrives(host):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = ["treefall", "remap", "--json", *BY_TOKENS]
    with subprocess.Popen(command, cwd=host.folder, env=host.env, **pipes) as running:
        print(DIVISION, file=running.stdin, flush=True)
        assert json.loads(running.stdout.readline())["line"] == 3
        running.stdin.close()
        assert running.wait(TIMEOUT) == 0
