"""How `treefall locate` reads its input. It needs no daemon."""

import json
import subprocess

import pytest
from harness import TIMEOUT, Host
from ports import free_address

# Four bytes on line 2, then six on line 4.
TABLE = {"python": "3.10", "first_line": 1, "table": "04010602", "offsets": [2, 4]}
UNKNOWN = {"end_line": None, "column": None, "end_column": None}
ANSWER = {
    "positions": [
        {"line": 2, "start": 0, "end": 4} | UNKNOWN,
        {"line": 4, "start": 4, "end": 10} | UNKNOWN,
    ]
}


@pytest.fixture
def host(tmp_path):
    return Host(tmp_path, free_address())


def answers(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.mark.parametrize("mark", ["", "\ufeff"], ids=["bare", "marked"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_reads_text_however_it_was_saved(host, encoding, mark):
    line = json.dumps(TABLE | {"name": "é🙂\u0a0d"}, ensure_ascii=False)
    text = f"{mark}{line}\r\n\r\n \t\n{line}\r{mark}{line}"
    assert answers(host.cli("locate", input=text.encode(encoding))) == [ANSWER] * 3


def test_takes_the_drafts_column_table(host):
    line = json.dumps(TABLE | {"columns": "0000 0509 0300 0000 0000"})
    (answer,) = answers(host.cli("locate", input=line.encode()))
    columns = [(position["column"], position["end_column"]) for position in answer["positions"]]
    assert columns == [(4, 8), (2, None)]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("{", "not a JSON object"),
        ("[" * 100_000 + "]" * 100_000, "not a JSON object"),
        ("{}", '"python" is missing'),
        (TABLE | {"python": 3.10}, "in quotes"),
        (TABLE | {"python": "three"}, "three"),
        (TABLE | {"first_line": 1.5}, '"first_line"'),
        (TABLE | {"table": "0g"}, '"table"'),
        (TABLE | {"table": "04"}, "byte"),
        (TABLE | {"offsets": [2**40]}, '"offsets"'),
        (TABLE | {"offsets": [-2]}, "-2"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_bad_line_is_named_and_the_others_are_answered(host, bad, cause):
    good = json.dumps(TABLE)
    text = "\r\n".join([good, "", bad if isinstance(bad, str) else json.dumps(bad), good])
    done = host.cli("locate", input=text.encode(), status=1)
    assert answers(done) == [ANSWER] * 2
    assert done.stderr.startswith("treefall: line 3: ")
    assert cause in done.stderr


def test_answers_a_line_before_it_reads_the_next(host):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["treefall", "locate"], env=host.env, text=True, **pipes) as process:
        for _ in range(2):
            print(json.dumps(TABLE), file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline()) == ANSWER
        process.stdin.close()
        assert process.wait(TIMEOUT) == 0
