"""Exceptions that nothing catches."""

import sys

import pytest
from harness import ROOT


def summary(reports):
    return sorted((report["mechanism"], report["message"]) for report in reports)


def test_the_main_thread_chains_to_the_previous_hook(host, python):
    done = host.run(
        python,
        """
        import sys, treefall
        sys.excepthook = lambda kind, error, traceback: print("mine", error)
        treefall.init()
        treefall.init()
        raise ValueError("main")
        """,
        status=1,
    )
    assert (done.stdout, done.stderr) == ("mine main\n", "")
    (report,) = host.wait_for(1)
    assert (report["mechanism"], report["level"]) == ("excepthook", "fatal")


def test_hooks_set_later_that_chain_to_nothing_hide_no_failure(host, python):
    done = host.run(
        python,
        """
        import sys, treefall
        treefall.init()
        import threading
        threading.excepthook = lambda details: print("mine", details.exc_value)
        sys.excepthook = lambda kind, error, traceback: print("mine", error)
        thread = threading.Thread(target=int, args=["x"])
        thread.start()
        thread.join()
        raise ValueError("main")
        """,
        status=1,
    )
    assert done.stdout.count("mine") == 2
    assert [report["mechanism"] for report in host.wait_for(2)] == ["thread", "excepthook"]


def test_threads_made_before_and_after_init_and_raw_ones(host, python):
    done = host.run(
        python,
        """
        import _thread, sys, threading, treefall

        def fail(message):
            raise ValueError(message)

        early = threading.Thread(target=fail, args=["early"], name="first")
        done = threading.Event()
        sys.unraisablehook = lambda details: done.set()
        treefall.init()
        for thread in (early, threading.Thread(target=fail, args=["late"], name="second")):
            thread.start()
            thread.join()
        _thread.start_new_thread(fail, ("raw",))
        done.wait()
        """,
    )
    reports = host.wait_for(3)
    assert summary(reports) == [("thread", "early"), ("thread", "late"), ("unraisable", "raw")]
    assert [report["threads"][0]["name"] for report in reports[:2]] == ["first", "second"]
    assert "Exception in thread first" in done.stderr and "ValueError: late" in done.stderr


def test_unraisable_errors_also_while_the_interpreter_ends(host, python):
    done = host.run(
        python,
        """
        import atexit, treefall
        treefall.init()

        class Fails:
            def __init__(self, message):
                self.message = message

            def __del__(self):
                raise ValueError(self.message)

        Fails("now")
        kept = Fails("at the end")
        """,
    )
    reports = host.wait_for(2)
    assert summary(reports) == [("unraisable", "at the end"), ("unraisable", "now")]
    assert done.stderr.count("Exception ignored in") == 2


ASYNCIO = """
    import treefall
    treefall.init()
    import asyncio
    {setup}

    async def fail(message):
        raise ValueError(message)

    async def main():
        global kept
        {handler}
        asyncio.ensure_future(fail("dropped"))
        kept = asyncio.ensure_future(fail("kept to the end"))
        asyncio.get_running_loop().call_soon(lambda: [].pop())
        cancelled = asyncio.ensure_future(asyncio.sleep(100))
        try:
            await asyncio.ensure_future(fail("awaited"))
        except ValueError:
            cancelled.cancel()

    asyncio.run(main())
"""
UNAWAITED = [
    ("asyncio", "dropped"),
    ("asyncio", "kept to the end"),
    ("asyncio", "pop from empty list"),
]


@pytest.mark.parametrize("own_handler", [False, True])
def test_tasks_that_nobody_awaited(host, python, own_handler):
    handler = "asyncio.get_running_loop().set_exception_handler(lambda *_: print('mine'))"
    done = host.run(python, ASYNCIO.format(setup="", handler=handler if own_handler else ""))
    reports = host.wait_for(3)
    assert summary(reports) == UNAWAITED
    assert all(report["exceptions"][0]["frames"][-1]["source"] for report in reports)
    assert "mine" in done.stdout if own_handler else "never retrieved" in done.stderr


def test_tasks_that_nobody_awaited_under_uvloop(host):
    setup = "import uvloop; asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())"
    host.run(sys.executable, ASYNCIO.format(setup=setup, handler=""))
    assert summary(host.wait_for(3)) == UNAWAITED


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_multiprocessing_children_and_theirs(host, python, method):
    done = host.run(
        python,
        f"""
        import multiprocessing, sys, treefall
        context = multiprocessing.get_context({method!r})

        def label(event):
            event.tags["labelled"] = "yes"
            return event

        def run(process):
            process.start()
            process.join()
            print(process.pid, process.exitcode, flush=True)

        class Parent(context.Process):
            def run(self):
                run(context.Process(target=self.fail, args=["grandchild"]))
                self.fail("child")

            def fail(self, message):
                raise ValueError(message)

        if __name__ == "__main__":
            treefall.init(release="7", before_send=label)
            treefall.set_tag("job", "nightly")
            run(Parent())
            run(context.Process(target=sys.exit, args=[3]))
        """,
    )
    rows = [tuple(map(int, line.split())) for line in done.stdout.splitlines()]
    assert [status for _, status in rows] == [1, 1, 3]
    reports = host.wait_for(2)
    assert [(r["message"], r["pid"]) for r in reports] == [
        ("grandchild", rows[0][0]),
        ("child", rows[1][0]),
    ]
    for report in reports:
        assert (report["release"], report["tags"]) == ("7", {"job": "nightly", "labelled": "yes"})
        assert host.traceback(report["id"]) in done.stderr
    assert "treefall" not in done.stderr


def test_a_spawned_child_reports_without_locals_if_before_send_cannot_be_pickled(host, any_python):
    done = host.run(
        any_python,
        """
        import multiprocessing, treefall

        def fail(private):
            raise ValueError("child")

        if __name__ == "__main__":
            treefall.init(before_send=lambda event: event)
            child = multiprocessing.get_context("spawn").Process(target=fail, args=[1])
            child.start()
            child.join()
        """,
    )
    (report,) = host.wait_for(1)
    assert not report["exceptions"][0]["frames"][-1]["locals"]
    assert "before_send cannot be pickled" in done.stderr


@pytest.mark.parametrize(
    "error", ["ValueError('text')", "ValueError()", "ValueError(object())", "Own(object())"]
)
def test_an_exception_is_reported_once_and_a_new_one_at_its_address_is_reported_too(
    host, python, error
):
    # Each exception here is allocated at the address of the previous one.
    host.run(
        python,
        f"""
        import threading, treefall
        treefall.init()

        class Own(Exception):
            pass

        def attempt(capture, reraise):
            try:
                raise {error}
            except Exception:
                if capture:
                    treefall.capture()
                if reraise:
                    raise

        def retry():
            attempt(True, False)
            attempt(False, True)

        thread = threading.Thread(target=retry)
        thread.start()
        thread.join()
        attempt(True, True)
        """,
        status=1,
    )
    assert [r["mechanism"] for r in host.wait_for(3)] == ["capture", "thread", "capture"]


def test_before_send_is_asked_once_whatever_it_answers(host, any_python):
    done = host.run(
        any_python,
        """
        import threading, treefall

        def before_send(event):
            print(event.exception)
            event.exception = RuntimeError("in its place")
            return event if event.mechanism == "thread" else None

        def fail():
            error = KeyError(fail)
            error.function = fail
            raise error

        treefall.init(before_send=before_send)
        thread = threading.Thread(target=fail)
        thread.start()
        thread.join()
        try:
            raise ValueError("dropped")
        finally:
            treefall.capture()
        """,
        status=1,
    )
    assert len(done.stdout.splitlines()) == 2 and host.wait_for(1)[0]["type"] == "RuntimeError"


def test_a_spawned_child_has_its_parents_settings_from_the_start(host, any_python):
    host.run(
        any_python,
        """
        import multiprocessing, os
        private = 1
        if __name__ != "__main__":
            raise ValueError("while importing")
        import treefall
        treefall.init(locals=False)
        os.environ["PYTHONPATH"] = "elsewhere"
        child = multiprocessing.get_context("spawn").Process()
        child.start()
        child.join()
        """,
    )
    (report,) = host.wait_for(1)
    assert report["message"] == "while importing"
    assert not any(frame["locals"] for frame in report["exceptions"][0]["frames"])


@pytest.mark.parametrize(
    "error", ["SystemExit(3)", "KeyboardInterrupt()", "BaseExceptionGroup('', [SystemExit(1)])"]
)
def test_requests_to_stop_are_left_out(host, python, error):
    host.run(
        python,
        f"""
        import sys, threading, treefall
        treefall.init()
        if sys.version_info < (3, 11):
            sys.path.append({str(ROOT / "build/backport")!r})
            from exceptiongroup import BaseExceptionGroup

        def stop():
            raise {error}

        thread = threading.Thread(target=stop)
        thread.start()
        thread.join()
        treefall.capture(ValueError("the only one"))
        treefall.flush(60)
        stop()
        """,
        status=None,
    )
    assert host.report()["message"] == "the only one"
