"""The agent never harms its host."""

import os
import subprocess

import pytest


def test_the_agent_changes_no_exception_and_keeps_nothing_alive(host, python):
    host.run(
        python,
        """
        import gc, sys, treefall, weakref
        treefall.init()
        gc.disable()

        class Thing:
            pass

        def state(error):
            return (error.args, dict(vars(error)), error.__traceback__, error.__context__,
                    error.__cause__, error.__suppress_context__, sys.exc_info())

        def fail(thing, how):
            exec(how)

        def check(how):
            thing = Thing()
            alive = weakref.ref(thing)
            try:
                fail(thing, how) if how else thnig
            except Exception as error:
                before = state(error)
                assert treefall.capture()
                assert state(error) == before
                del before
            del thing
            assert alive() is None, how

        for how in ("", "1 / 0", "raise KeyError(thing)", "thing.missing", "raise OSError"):
            check(how)

        def own_view():
            view = locals()
            later = 1
            try:
                1 / 0
            except ZeroDivisionError:
                treefall.capture()
            assert view == {}, view

        own_view()
        assert treefall.flush(60)
        """,
    )
    assert len(host.reports()) == 6


def test_many_threads_at_once(host, python):
    done = host.run(
        python,
        """
        import sys, threading, treefall
        treefall.init()
        sys.setswitchinterval(1e-6)
        ids = []

        class Slow(Exception):
            def __str__(self):
                return "".join([character for character in self.args[0]])

        def work(name):
            for number in range(100):
                try:
                    exec(f"raise Slow('{name} {number}')")
                except Slow as error:
                    ids.append(f"{treefall.capture()} {error}")
                if number % 40 == 0:
                    treefall.init()
                    assert treefall.flush(60)

        threads = [threading.Thread(target=work, args=[name]) for name in "abcdefgh"]
        [thread.start() for thread in threads]
        [thread.join() for thread in threads]
        assert treefall.flush(60)
        print(*ids, sep="\\n")
        """,
    )
    rows = host.rows("reports", "--json", "--limit", "0")
    assert sorted(f"{row['id']} {row['message']}" for row in rows) == sorted(
        done.stdout.splitlines()
    )
    assert len(rows) == 800


def test_daemon_threads_that_capture_while_the_interpreter_ends(host, python):
    program = """
        import threading, time, treefall
        treefall.init()

        class Slow(Exception):
            def __str__(self):
                time.sleep(0.001)
                return "slow"

        def work():
            while True:
                try:
                    exec("raise Slow")
                except Slow:
                    treefall.capture()
                treefall.flush(0.001)

        for _ in range(4):
            threading.Thread(target=work, daemon=True).start()
        time.sleep(0.1)
        """
    for _ in range(3):
        assert host.run(python, program).stderr == ""


@pytest.mark.parametrize("fork", ["os.fork", "ctypes.PyDLL(None).fork"])
def test_forked_workers_report_for_themselves(host, python, fork):
    done = host.run(
        python,
        f"""
        import ctypes, os, treefall
        treefall.init()

        def capture(message):
            try:
                raise ValueError(message)
            except ValueError:
                print(treefall.capture(), message, os.getpid(), flush=True)

        capture("before")
        for worker in range(3):
            if {fork}() == 0:
                capture("worker")
                os._exit(0)
            os.wait()
        capture("after")
        """,
    )
    reports = host.wait_for(5)
    assert [f"{r['id']} {r['message']} {r['pid']}" for r in reports] == done.stdout.splitlines()
    assert all(report["threads"][0]["id"] == report["pid"] for report in reports)
    assert all(report["exceptions"][0]["frames"][0]["source"] for report in reports)


def test_a_str_that_captures(host, python):
    host.run(
        python,
        """
        import treefall
        treefall.init()

        class Reentrant(Exception):
            def __str__(self):
                assert treefall.capture(self) is None
                treefall.capture(Reentrant("inner"))
                return self.args[0]

        assert treefall.capture(Reentrant("outer")) and treefall.flush(60)
        """,
    )
    assert [report["message"] for report in host.reports()] == ["inner", "outer"]


def test_capturing_with_the_stack_nearly_full(host, python):
    host.run(
        python,
        """
        import sys, treefall
        treefall.init()
        limit = sys.getrecursionlimit()

        def down():
            try:
                down()
            except RecursionError:
                if treefall.capture() is None:
                    raise

        down()
        assert sys.getrecursionlimit() == limit and treefall.flush(60)
        """,
    )
    assert host.report()["exceptions"][0]["frames"][0]["source"] == "        down()"


def test_a_program_with_no_descriptor_left_is_reported_whole(host, python):
    host.run(
        python,
        """
        import resource, treefall
        treefall.init()
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
        leaked = []
        while True:
            leaked.append(open("/dev/null"))
        """,
        status=1,
    )
    (report,) = host.wait_for(1)
    assert "Too many open files" in report["message"]
    assert "leaked.append" in report["exceptions"][0]["frames"][0]["source"]


def test_a_program_that_closes_every_descriptor_keeps_its_files_intact(host, any_python):
    host.run(
        any_python,
        """
        import os, treefall
        treefall.init()
        treefall.capture(ValueError(1))
        os.closerange(0, 1000)
        files = [open(f"own{number}", "w") for number in range(8)]
        treefall.capture(ValueError(2))
        assert treefall.flush(60) and not any(os.path.getsize(file.name) for file in files)
        """,
    )
    assert len(host.reports()) == 2


def test_a_ctrl_c_during_a_capture_reaches_the_program(host, python):
    done = host.run(
        python,
        """
        import os, signal, time, treefall
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def before_send(event):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(60)

        treefall.init(before_send=before_send)
        try:
            treefall.capture(ValueError("kept"))
            time.sleep(60)
        except KeyboardInterrupt:
            print("interrupted")
        assert treefall.flush(60)
        """,
    )
    assert (done.stdout, host.report()["message"]) == ("interrupted\n", "kept")


@pytest.mark.parametrize("settings", ["", "before_send=lambda event: event", "trail=50"])
def test_what_a_signals_handler_raises_always_reaches_the_program(host, python, settings):
    host.run(
        python,
        f"""
        import logging, signal, treefall
        treefall.init({settings})
        logging.root.addHandler(logging.NullHandler())
        raised = []

        class Slow(Exception):
            def __str__(self):
                return "".join([character for character in "slow"])

        def on_alarm(*_):
            raised.append(1)
            raise (SystemExit, TimeoutError)[len(raised) % 2]

        signal.signal(signal.SIGALRM, on_alarm)
        error = Slow()

        # In CPython 3.13.0, a `try` does not cover the jump back of a loop directly inside it.
        def work(attempt):
            signal.setitimer(signal.ITIMER_REAL, 0.0001 + attempt * 0.000001)
            while len(raised) == attempt:
                treefall.capture(error)
                logging.warning("%s", attempt)

        for attempt in range(300):
            try:
                work(attempt)
            except (SystemExit, TimeoutError):
                continue
            raise AssertionError(f"signal {{attempt}} was swallowed")
        """,
    )


@pytest.mark.parametrize("subreaper", [0, 1])
def test_wait_never_sees_the_courier(host, any_python, subreaper):
    host.run(
        any_python,
        f"""
        import ctypes, os, shutil, signal, time, treefall
        PR_SET_CHILD_SUBREAPER = 36
        assert ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, {subreaper}, 0, 0, 0) == 0
        signal.signal(signal.SIGCHLD, lambda *_: os._exit(9))
        treefall.init()
        for _ in range(2):
            assert treefall.capture(ValueError()) and treefall.flush(60)
            try:
                os.wait()
                raise AssertionError
            except ChildProcessError:
                pass
            shutil.rmtree(os.environ["TREEFALL_SPOOL"])
            time.sleep(1.5)  # The courier ends meanwhile.
        """,
    )
    assert len(host.reports()) == 2


def test_code_compiled_without_end_takes_bounded_memory(host, any_python):
    host.run(
        any_python,
        """
        import treefall, weakref
        treefall.init()
        codes = []
        for number in range(10_000):
            code = compile(f"raise KeyError({number})", "<made>", "exec")
            codes.append(weakref.ref(code))
            try:
                exec(code, {})
            except KeyError:
                treefall.capture()
        assert sum(code() is not None for code in codes) <= 4096 and treefall.flush(100)
        """,
    )
    assert len(host.rows("reports", "--json", "--limit", "0")) == 10_000


def with_private_mounts(host, python, mounts, program):
    """Run `program` in a private mount namespace, with a new tmpfs over each spool location."""
    if subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode != 0:
        pytest.skip("this user may not make a mount namespace")
    places = [host.spool, host.folder / "state", host.folder / "tmp"]
    for place in places:
        place.mkdir()
    script = "".join(
        f"mount -t tmpfs -o {options} none {place} && "
        for options, place in zip(mounts, [*places, "/dev/shm"])
    )
    env = {"XDG_STATE_HOME": str(places[1]), "TMPDIR": str(places[2])}
    command = ["unshare", "-rm", "sh", "-c", script + 'exec "$@"', "sh", python]
    # The courier exits when its spool is removed, which only this namespace can do.
    end = f"\nimport os; os.system('rm -rf {' '.join(f'{place}/*' for place in places)}')"
    host.write("program.py", program)
    return host.call(*command, host.write("app.py", "import program" + end), env=env)


def test_read_only_disks_give_one_warning(host, any_python):
    program = """
        import treefall
        treefall.init()
        assert [treefall.capture(ValueError()) for _ in range(3)] == [None] * 3
        assert not treefall.flush(60)
        """
    done = with_private_mounts(host, any_python, ["ro"] * 4, program)
    assert done.stderr.count("\n") == 1 and "Read-only file system" in done.stderr


def test_the_next_spool_location_is_used_when_one_is_read_only_or_full(host, any_python):
    program = """
        import treefall
        treefall.init()
        assert treefall.capture(ValueError("x" * 9000)) and treefall.flush(60)
        """
    assert (
        with_private_mounts(host, any_python, ["ro", "size=8k", "rw", "ro"], program).stderr == ""
    )
    assert len(host.reports()) == 1


def test_a_disk_that_fills_and_empties_again(host, any_python):
    program = """
        import os, time, treefall
        treefall.init()
        assert treefall.capture(ValueError("first")) and treefall.flush(60)
        filler = os.environ["TREEFALL_SPOOL"] + "/filler"
        with open(filler, "wb", buffering=0) as file:
            file.write(bytes(1 << 20))
        ids = [treefall.capture(ValueError("x" * 60_000)) for _ in range(5)]
        assert ids == [None] * 5 and not treefall.flush(60)
        os.remove(filler)
        time.sleep(0.1)
        assert treefall.capture(ValueError("last")) and treefall.flush(60)
        """
    done = with_private_mounts(host, any_python, ["size=512k", "ro", "ro", "ro"], program)
    assert "No space left on device" in done.stderr
    assert [report["message"] for report in host.reports()] == ["first", "last"]


def test_a_limit_on_file_size_sends_no_signal(host, any_python):
    host.run(
        any_python,
        """
        import resource, signal, treefall
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))
        treefall.init()
        assert treefall.capture(ValueError("small")) and treefall.flush(60)
        """,
    )
    assert host.report()["message"] == "small"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can change its user")
def test_a_process_that_changes_its_user_takes_that_users_spool(host, any_python):
    host.run(
        any_python,
        """
        import glob, os, shutil, tempfile, treefall
        shared = tempfile.mkdtemp(dir="/tmp")
        os.chmod(shared, 0o1777)
        treefall.init(spool=shared)
        treefall.capture(ValueError("as root"))
        os.seteuid(65534)
        assert treefall.capture(ValueError("as nobody"))
        os.seteuid(0)
        owners = {os.stat(path).st_uid for path in glob.glob(shared + "/*/*.seg")}
        shutil.rmtree(shared)
        assert owners == {0, 65534}, owners
        """,
    )
