"""Tasks and threads: their names, their tags, and members that are captured alone."""

import sys

import pytest
from harness import ROOT

ASYNCIO_GROUP = """
    async def main():
        async with asyncio.TaskGroup() as group:
            group.create_task(work(KeyError("one")), name="first")
            group.create_task(work(ValueError()), name="second")
            group.create_task(work(OSError(Thing())), name="third")
            group.create_task(asyncio.sleep(100), name="cancelled")
    run = lambda: asyncio.run(main())
"""
LIBRARY_GROUP = """
    async def main():
        async with {opening} as group:
            group.start_soon(work, KeyError("one"), name="first")
            group.start_soon(work, ValueError(), name="second")
            group.start_soon(work, OSError(Thing()), name="third")
    run = lambda: {run}
"""
GROUPS = {
    "trio": LIBRARY_GROUP.format(opening="trio.open_nursery()", run="trio.run(main)"),
    "anyio": LIBRARY_GROUP.format(opening="anyio.create_task_group()", run="anyio.run(main)"),
    "anyio on trio": LIBRARY_GROUP.format(
        opening="anyio.create_task_group()", run="anyio.run(main, backend='trio')"
    ),
}
NAMES = """
    import gc, weakref, treefall
    treefall.init()
    import {imports}
    things = weakref.WeakSet()

    class Thing:
        def __init__(self):
            things.add(self)

    async def work(error):
        local = Thing()
        raise error
    {group}
    try:
        run()
    except ExceptionGroup as group:
        assert not any(vars(member) for member in group.exceptions)
        treefall.capture()
    gc.collect()
    assert not things and treefall.flush(60)
"""


def check_names(host, python, imports, group):
    host.run(python, NAMES.format(imports=imports, group=group))
    top, *others = host.report()["exceptions"]
    assert top["task"] is None
    named = {error["type"]: error["task"] for error in others if error["task"]}
    assert named == {"KeyError": "first", "ValueError": "second", "OSError": "third"}


def needs_groups(python):
    if python.version < (3, 11):
        pytest.skip("asyncio.TaskGroup and except* came in 3.11")


def test_asyncio_task_names_change_nothing_and_keep_nothing_alive(host, python):
    needs_groups(python)
    check_names(host, python, "asyncio", ASYNCIO_GROUP)


@pytest.mark.parametrize("library", GROUPS)
def test_trio_and_anyio_task_names(host, library):
    check_names(host, sys.executable, "anyio, trio", GROUPS[library])
    nodes = host.rows("tree", "--json", host.report()["id"])
    named = {node["function"]: node["tasks"] for node in nodes if node.get("tasks")}
    assert {function: sorted(names) for function, names in named.items()} == {
        "work": ["first", "second", "third"]
    }


def test_ten_thousand_tasks_and_nested_groups_keep_their_names(host, any_python):
    needs_groups(any_python)
    host.run(
        any_python,
        """
        import asyncio, treefall
        treefall.init()

        async def work(number):
            raise KeyError(number)

        async def batch():
            async with asyncio.TaskGroup() as group:
                for number in range(10_000):
                    group.create_task(work(number), name=f"task {number}")

        async def main():
            async with asyncio.TaskGroup() as group:
                group.create_task(batch(), name="batch")

        asyncio.run(main())
        """,
        status=1,
    )
    _, batch, *members = host.wait_for(1)[0]["exceptions"]
    assert batch["task"] == "batch" and len(members) == 10_000
    assert all(member["task"] == f"task {member['message']}" for member in members)


def crossings(error):
    return [
        (crossing["kind"], crossing["name"], error["frames"][crossing["frame"]]["function"])
        for crossing in error["crossings"]
    ]


def test_an_exception_from_a_pools_thread(host, python):
    host.run(
        python,
        """
        import treefall
        treefall.init()
        from concurrent.futures import ThreadPoolExecutor
        ThreadPoolExecutor(thread_name_prefix="pool").submit(int, "x").result()
        """,
        status=1,
    )
    assert crossings(host.wait_for(1)[0]["exceptions"][0]) == [("thread", "pool_0", "run")]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_an_exception_from_anyios_thread(host, backend):
    program = f"""
        import anyio, treefall
        treefall.init()
        anyio.run(anyio.to_thread.run_sync, int, "x", backend={backend!r})
        """
    host.run(sys.executable, program, status=1)
    assert [kind for kind, *_ in crossings(host.wait_for(1)[0]["exceptions"][0])] == ["thread"]


MEMBERS = """
    import sys, traceback, treefall
    treefall.init()
    if sys.version_info < (3, 11):
        sys.path.append({backport!r})
        from exceptiongroup import ExceptionGroup

    def caught(function, *arguments):
        try:
            function(*arguments)
        except Exception as error:
            return error

    def inner():
        raise ExceptionGroup("inner", [caught(int, "x"), caught(abs, None)])

    def outer():
        raise ExceptionGroup("outer", [caught([].pop), caught(inner)])

    def capture(error):
        before = error.__traceback__
        print(treefall.capture(error))
        assert error.__traceback__ is before
        texts.append("".join(traceback.format_exception(type(error), error, before)))

    texts = []
    try:
        outer()
    {handler} Exception as group:
        capture(group)
        capture(group.exceptions[0])
        try:
            raise OSError("while handling")
        except OSError as unrelated:
            for member in group.exceptions[1].exceptions:
                capture(member)
            capture(unrelated)
    assert treefall.flush(60)
    sys.stderr.write("\\0".join(texts))
"""


@pytest.mark.parametrize("handler", ["except", "except*"])
def test_members_captured_alone_join_up_again(host, python, handler):
    if handler == "except*":
        needs_groups(python)
    done = host.run(python, MEMBERS.format(handler=handler, backport=str(ROOT / "build/backport")))
    ids = done.stdout.split()
    assert [host.traceback(report) for report in ids] == done.stderr.split("\0")
    around = [[group["message"][:5] for group in r["enclosing"]] for r in host.reports()]
    assert around == [[], ["outer"], ["outer", "inner"], ["outer", "inner"], []]

    def tree(*reports):
        rows = host.rows("tree", "--json", *reports)
        return sorted(
            (str(r["function"]), str(r["line"]), r.get("type", ""), r["count"]) for r in rows
        )

    assert tree(*ids[1:4]) == tree(ids[0])


def test_except_star_around_a_lone_exception_adds_no_group(host, python):
    needs_groups(python)
    host.run(
        python,
        """
        import treefall
        treefall.init()
        try:
            int("x")
        except* ValueError as group:
            treefall.capture(group.exceptions[0])
        assert treefall.flush(60)
        """,
    )
    assert host.report()["enclosing"] == []


def test_a_group_whose_members_were_all_reported_is_not_reported_again(host, any_python):
    needs_groups(any_python)
    program = """
        import treefall
        treefall.init()
        try:
            raise ExceptionGroup("two", [KeyError("{0}"), OSError("{0}")])
        except* {0} as group:
            treefall.capture(group)
            raise
        """
    host.run(any_python, program.format("Exception"), status=1)
    host.run(any_python, program.format("KeyError"), status=1)
    assert [r["mechanism"] for r in host.wait_for(3)] == ["capture", "capture", "excepthook"]


def test_each_task_and_thread_has_its_own_tags(host, python):
    host.run(
        python,
        """
        import asyncio, threading, treefall
        treefall.init()
        treefall.set_tag("region", "eu")

        async def work(name):
            treefall.set_tag("user", name)
            await asyncio.sleep(0)
            treefall.capture(ValueError(name))

        async def forgotten():
            treefall.set_tag("user", "forgotten")
            raise ValueError("forgotten")

        def in_thread():
            treefall.set_tag("user", "thread")
            treefall.set_tag("region", None)
            raise ValueError("thread")

        async def main():
            treefall.set_tag("user", "main")
            await asyncio.gather(work("ann"), work("bob"))
            asyncio.ensure_future(forgotten())
            await asyncio.sleep(0)
            raise ValueError("main")

        thread = threading.Thread(target=in_thread)
        thread.start()
        thread.join()
        treefall.capture(ValueError("process"))
        asyncio.run(main())
        """,
        status=1,
    )
    tags = {report["message"]: report["tags"] for report in host.wait_for(6)}
    assert tags.pop("thread") == {"user": "thread"} and tags.pop("process") == {"region": "eu"}
    assert tags == {name: {"region": "eu", "user": name} for name in tags}


def test_an_exception_keeps_the_scope_that_it_leaves(host, any_python):
    host.run(
        any_python,
        """
        import treefall
        treefall.init()
        treefall.add_breadcrumb("before")
        try:
            with treefall.scope({"job": "nightly"}):
                treefall.set_tag("step", 1)
                with treefall.scope({"step": 2}):
                    treefall.add_breadcrumb("inside")
                    raise KeyError
        except KeyError:
            treefall.capture()
        treefall.capture(ValueError())
        assert treefall.flush(60)
        """,
    )
    seen = [(r["tags"], [crumb["message"] for crumb in r["breadcrumbs"]]) for r in host.reports()]
    assert seen == [({"job": "nightly", "step": "2"}, ["before", "inside"]), ({}, ["before"])]
