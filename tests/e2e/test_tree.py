"""`treefall tree`, and groups in `treefall show`, on real task groups."""

import re

import pytest
from test_pretty import COLOR, cells, fail, needs_3_11, on_terminal, show

THREE_TASKS = """
    import asyncio

    async def fetch(url):
        raise TimeoutError(url)

    async def parse(text):
        try:
            int(text)
        except ValueError as error:
            raise LookupError("no price") from error

    async def run():
        async with asyncio.TaskGroup() as group:
            group.create_task(fetch("eu"), name="one")
            group.create_task(fetch("us"), name="two")
            group.create_task(parse("?"), name="three")

    def main():
        asyncio.run(run())
"""


@pytest.fixture
def python(any_python):
    needs_3_11(any_python)
    return any_python


def counts(host, *ids):
    """The count of each node of a tree, by the path that leads to it."""
    paths = {None: ()}
    found = {}
    for node in host.rows("tree", "--json", *ids):
        step = node.get("type") or (node["file"], node["function"], node["line"])
        path = paths[node["node"]] = (*paths[node["parent"]], step)
        assert path not in found
        found[path] = node["count"]
    return found


def test_the_tree_has_the_frames_of_the_report(host, python):
    report = fail(host, python, THREE_TASKS)
    group, *_ = exceptions = host.report()["exceptions"]
    expected = {}
    for member in group["children"]:
        path = ()
        for exception in (group, exceptions[member]):
            frames = [(f["file"], f["function"], f["line"]) for f in exception["frames"]]
            path += (*frames, exception["type"])
        for length in range(1, len(path) + 1):
            expected[path[:length]] = expected.get(path[:length], 0) + 1
    assert counts(host, report) == expected
    assert [exceptions[member]["task"] for member in group["children"]] == ["one", "two", "three"]

    text = host.cli("tree", report).stdout
    assert re.search(r"├─ fetch  job.py:5 +count 2, tasks one, two\n│  └─ TimeoutError x 2\n", text)
    assert re.search(r"└─ parse  job.py:11 +count 1, task three\n", text)
    assert "library frames in asyncio" in text
    assert "run_until_complete" not in text
    assert "run_until_complete" in host.cli("tree", report, "--all-frames").stdout


def test_an_issue_covers_every_caller_and_depth(host, python):
    program = """
        import treefall
        treefall.init()

        def walk(depth):
            if depth:
                walk(depth - 1)
            raise KeyError(depth)

        def first(depth): walk(depth)
        def second(depth): walk(depth)

        for caller, depth in [(first, 1), (first, 2), (first, 300), (second, 9)]:
            try:
                caller(depth)
            except KeyError:
                treefall.capture()
        assert treefall.flush(60)
    """
    host.run(python, program)
    (issue,) = host.rows("issues", "--json")
    nodes = host.rows("tree", "--json", issue["id"])
    assert [(node.get("type") or node["function"], node["count"]) for node in nodes] == [
        ("<module>", 4),
        *[(name, 3) for name in ("first", "walk", "walk", "KeyError")],
        *[(name, 1) for name in ("second", "walk", "walk", "KeyError")],
    ]
    assert "recurses up to 300 times" in host.cli("tree", issue["id"]).stdout
    summary, _, report = show(host, issue["id"]).partition("━━━")
    assert issue["id"] in summary
    assert "Traceback" in report


def test_members_sent_separately_give_the_tree_of_their_group(host, python):
    host.write("job.py", THREE_TASKS)
    program = """
        import job, treefall
        treefall.init()
        try:
            job.main()
        except ExceptionGroup as group:
            print(*map(treefall.capture, [group, *group.exceptions]))
        assert treefall.flush(60)
    """
    whole, *members = host.run(python, program).stdout.split()
    assert counts(host, *members) == counts(host, whole)
    in_order = r"in run\n.*A member of ExceptionGroup.*in task two\n.*in fetch\n"
    assert re.search(in_order, show(host, members[1]), re.DOTALL)


def test_show_draws_each_distinct_failure_once(host, python):
    text = show(host, fail(host, python, THREE_TASKS))
    assert re.search(r"#1 eu +task one\n.*#2 us +task two\n", text)
    assert "#3 LookupError: no price  (from ValueError)" in text
    assert text.count("in fetch\n") == 1
    for part in ("url = 'eu'", "text = '?'", "invalid literal", "direct cause", "in task three"):
        assert part in text


@pytest.mark.parametrize("levels", [0, 1, 5])
def test_the_leaf_is_the_title_however_it_is_wrapped(host, python, levels):
    job = f"""
        import asyncio

        async def nest(levels):
            if not levels:
                raise KeyError("sku")
            async with asyncio.TaskGroup() as group:
                group.create_task(nest(levels - 1))

        def main():
            asyncio.run(nest({levels}))
    """
    text = show(host, fail(host, python, job))
    assert text.startswith("KeyError: 'sku'\n\n")
    assert text.endswith("\nKeyError: 'sku'\n")
    assert "unhandled errors" not in text


def test_forty_messages_all_show_and_ten_thousand_alike_fold(host, python):
    job = """
        def attempt(kind, message):
            try:
                raise kind(message)
            except kind as error:
                return error

        def main():
            members = [attempt(KeyError, f"key {n}") for n in range(40)]
            members += [attempt(OSError, f"disk {n}") for n in range(9998)]
            raise ExceptionGroup("all", members)
    """
    report = fail(host, python, job)
    for text in (show(host, report), host.cli("tree", report).stdout):
        assert set(re.findall(r"'key (\d+)'", text)) == {str(n) for n in range(40)}
        assert "OSError x 9,998\n" in text
        assert text.count("\n") < 200
    assert "#10038 disk 9997\n" in show(host, report, "--all-frames")
    assert "\nOSError: disk 9997\n" in show(host, report, "--leaf", "10038")


def test_a_leaf_has_its_whole_traceback_in_every_format(host, python):
    report = fail(host, python, THREE_TASKS)
    group = host.report()["exceptions"][0]
    functions = [frame["function"] for frame in group["frames"]] + ["parse"]

    (alone,) = host.rows("show", report, "--leaf", "3", "--json")
    leaf = alone["exceptions"][0]
    assert [frame["function"] for frame in leaf["frames"]] == functions
    assert (alone["type"], leaf["task"]) == ("LookupError", "three")
    assert alone["exceptions"][leaf["cause"]]["type"] == "ValueError"

    cause, _, own = host.traceback(report, "--leaf", "3").partition("direct cause")
    assert "ValueError: invalid literal" in cause
    assert re.findall(r", in (\S+)\n", own) == functions
    assert own.endswith("\nLookupError: no price\n")

    text = show(host, report, "--leaf", "2")
    assert text.startswith("TimeoutError: us\n\n")
    assert re.search(r"in run\n.*in task two\n.*url = 'us'", text, re.DOTALL)


def test_a_wrong_leaf_or_id_is_explained(host, python):
    report = fail(host, python, THREE_TASKS)
    for name in ("pretty", "python", "json"):
        done = host.cli("show", report, "--leaf", "4", "--format", name, status=1)
        assert "its leaves are 1 to 3" in done.stderr
        assert not done.stdout
    for leaf in ("0", "two"):
        assert "count from 1" in host.cli("show", report, "--leaf", leaf, status=2).stderr
    assert "ffffffff" in host.cli("tree", report, "ffffffff", status=1).stderr


@pytest.mark.parametrize("columns", [50, 80])
def test_deep_forks_fit_the_terminal_with_users_text_escaped(host, python, columns):
    job = r"""
        import asyncio

        async def clean_up(depth):
            try:
                await asyncio.sleep(60)
            finally:
                raise ValueError(f"leaf{depth} \x1b[2J" + "日本語 " * 20)

        async def nest(depth):
            if depth < 0:
                raise KeyError
            async with asyncio.TaskGroup() as group:
                group.create_task(clean_up(depth), name="\x1b[2J")
                group.create_task(nest(depth - 1))

        def main():
            asyncio.run(nest(20))
    """
    report = fail(host, python, job)
    for command in ("tree", "show"):
        text = COLOR.sub("", on_terminal(host, command, report, columns=columns))
        assert set(re.findall(r"leaf(\d+)", text)) == {str(n) for n in range(21)}
        assert "\x1b" not in text
        assert max(map(cells, text.split("\n"))) <= columns


def test_only_a_group_that_always_had_one_member_is_folded(host, python):
    program = """
        import treefall
        treefall.init()
        def group(name, *members):
            try:
                raise ExceptionGroup(name, members)
            except ExceptionGroup as raised:
                return raised
        treefall.capture(group("wrapper", group("pair", KeyError(), OSError())))
        twins = [ExceptionGroup("twin", [EOFError()]) for _ in range(2)]
        treefall.capture(group("both", *twins))
        assert treefall.flush(60)
    """
    host.run(python, program)
    wrapped, doubled = (host.cli("tree", report["id"]).stdout for report in host.reports())
    assert re.findall(r"of one: (\w+)", wrapped) == ["wrapper"]
    assert "ExceptionGroup: pair" in wrapped and "ExceptionGroup: both" in doubled
