"""The commands that describe and change issues."""

import re

PROGRAM = """
    import sys, treefall

    def load(text):
        raise ValueError(text)

    def save(text):
        try:
            {}[text]
        except KeyError as error:
            raise OSError(text) from error

    treefall.init(host="web-1")
    for text in sys.argv[2:]:
        try:
            globals()[sys.argv[1]](text)
        except Exception as error:
            treefall.capture(error)
    assert treefall.flush(60)
"""


def report_failures(host, python, function, *messages, release="1.4"):
    """Reports a failure for each message, and returns their issue's id."""
    program = host.write("app.py", PROGRAM)
    host.call(python, program, function, *messages, env={"TREEFALL_RELEASE": release})
    return host.rows("reports", "--json")[0]["issues"][0]


def statuses(host):
    return {row["id"]: row["status"] for row in host.rows("issues", "is:all", "--json")}


def test_each_status_change_prints_what_it_did(host, any_python):
    issue = report_failures(host, any_python, "load", "bad \x1b[2J")
    for command, verb, status in [
        ("ignore", "ignored", "ignored"),
        ("reopen", "reopened", "open"),
        ("resolve", "resolved", "resolved"),
    ]:
        printed = host.cli(command, issue[:6]).stdout
        assert printed == f"{verb} {issue} (1 report)  ValueError: bad \\x1b[2J\n"
        assert statuses(host) == {issue: status}
    assert "is:all" in host.cli("issues").stderr
    host.cli("reopen", issue, "f" * 16, status=1)
    assert statuses(host) == {issue: "resolved"}


def test_an_issue_shows_its_key_messages_breakdowns_and_history(host, any_python):
    issue = report_failures(host, any_python, "save", "order 17", "order 18", "disk is full")
    assert "in release 1.5" in host.cli("resolve", issue, "--in-release", "1.5").stdout
    assert "resolved in release 1.5" in host.cli("issue", issue).stdout
    report_failures(host, any_python, "save", "order 19", release="1.5")

    (details,) = host.rows("issue", issue, "--json")
    assert details["status"] == "regressed"
    parts = [(part["role"], part["type"]) for part in details["key"]["parts"]]
    assert parts == [("leaf", "OSError"), ("cause", "KeyError")]
    assert [shape["reports"] for shape in details["message_shapes"]] == [3, 1]
    assert details["releases"] == [{"value": "1.4", "reports": 3}, {"value": "1.5", "reports": 1}]
    assert details["environments"] == [{"value": None, "reports": 4}]
    assert [change["change"] for change in details["history"]] == ["resolved", "regressed"]
    assert sum(details["activity"]["reports"]) == 4

    text = host.cli("issue", issue).stdout
    for line in [
        r"status +regressed",
        r"key, v\d+ +OSError in \w+\.save",
        r"caused by KeyError in \w+\.save",
        r"1  disk is full",
        r"releases +3  1\.4 +75%",
        r"hosts +4  web-1 +100%",
        r"regressed in release 1\.5 by report [0-9a-f]{32}",
    ]:
        assert re.search(line, text), text


def test_a_merge_is_shown_and_can_be_undone(host, any_python):
    first = report_failures(host, any_python, "load", "a")
    second = report_failures(host, any_python, "save", "b")
    for undo in (["unmerge", second], ["merge", "--undo", first]):
        assert host.cli("merge", first, second).stdout.startswith(
            f"merged into {first} (2 reports)"
        )
        assert list(statuses(host)) == [first]
        assert re.search(rf"merged +1  {second}  OSError: b", host.cli("issue", first).stdout)
        printed = host.cli(*undo).stdout
        assert re.findall(r"^unmerged (\w+) \(1 report\)", printed, re.MULTILINE) == [second, first]
        assert set(statuses(host)) == {first, second}
