"""Failures in job queues, schedulers, greenlets, futures and notebooks, with the real libraries."""

import subprocess
import sys
import textwrap

import pytest
from harness import eventually

PRELUDE = """
import ctypes, logging, os, signal, sys, time, treefall
if os.environ.get("QUIET"):
    logging.disable(logging.CRITICAL)

def kill():
    os.kill(os.getpid(), signal.SIGKILL)

def wait():
    while True:
        time.sleep(0.01)
"""
SECRET = "Zq81hTr0vvK"


@pytest.fixture(params=["logged", "quiet"])
def loggers(request, host):
    """Runs the test with every error record reported, and again with logging disabled."""
    host.env["QUIET" if request.param == "quiet" else "TREEFALL_LOG_MESSAGES"] = "1"


def write(host, program):
    return host.write("app.py", PRELUDE + textwrap.dedent(program))


def run(host, program, *arguments, python=sys.executable, **options):
    return host.cli("run", "--", python, write(host, program), *arguments, **options)


def by_task(host, count):
    reports = host.wait_for(count)
    assert SECRET not in str([{**report, "sources": None} for report in reports])
    return {report["tags"].get("task"): report for report in reports}


def types(reports):
    return {task: report["type"] for task, report in reports.items()}


def context(report):
    details = report["details"]
    return {name[5:]: value for name, value in details.items() if name.startswith("task.")}


def issue_count(host):
    return len(host.rows("issues", "--json"))


CELERY = """
    import celery
    from celery.exceptions import Ignore, Reject
    app = celery.Celery("shop", broker="filesystem://")
    app.conf.update(worker_enable_remote_control=False, worker_lost_wait=0.5)
    app.conf.broker_transport_options = {
        "data_folder_in": "queue", "data_folder_out": "queue", "polling_interval": 0.05
    }

    class Unpicklable(Exception):
        def __init__(self, first, second):
            super().__init__(first)

    def task(**options):
        return lambda function: app.task(name=function.__name__, **options)(function)

    @task()
    def charge(password):
        treefall.set_tag("user", "ann")
        raise KeyError("ann")

    @task()
    def refund(password):
        raise Unpicklable("bob", 2)

    @task(throws=(OSError,))
    def expected(password):
        raise OSError

    @task()
    def ignored(password):
        raise Ignore

    @task()
    def rejected(password):
        raise Reject("no", requeue=False)

    @task(bind=True, max_retries=1)
    def retried(self, password):
        raise self.retry(exc=TimeoutError(self.request.retries), countdown=0)

    @task(bind=True, autoretry_for=[ConnectionError], default_retry_delay=0)
    def flaky(self, password):
        if not self.request.retries:
            raise ConnectionError

    @task(time_limit=1)
    def export(password): wait()
    @task(time_limit=1)
    def resize(password): wait()
    @task(soft_time_limit=0.5)
    def soft(password): wait()
    @task()
    def killed(password): kill()
    @task()
    def exits(password): sys.exit(3)
    @task()
    def crashes(password): ctypes.string_at(8)
    @task()
    def aborts(password): os.abort()

    @task()
    def propagates(): 1 / 0

    @task(acks_late=True, reject_on_worker_lost=True)
    def requeued(password):
        if not os.path.exists("tried"):
            open("tried", "w").close()
            kill()

    @celery.signals.task_postrun.connect
    def count(task, **_):
        with open("finished", "a") as file:
            print(task.name, file=file)

    if __name__ == "__main__":
        pool, *names = sys.argv[1:]
        app.conf.task_always_eager = pool == "eager"
        for name in names:
            app.tasks[name].delay(os.environ["ARGUMENT"])
        if pool == "eager":
            app.conf.task_eager_propagates = True
            try:
                propagates.delay()
            except ZeroDivisionError:
                pass
        else:
            # If two processes end at once, the pool may blame the wrong task.
            app.worker_main(["worker", "-c", "1", "-P", pool, "--without-mingle"])
"""


def run_celery(host, pool, names, runs, count):
    """Runs a worker until tasks have ended `runs` times and there are `count` reports."""
    (host.folder / "queue").mkdir()
    finished = host.write("finished", "")
    env = host.env | {"C_FORCE_ROOT": "1", "ARGUMENT": SECRET}
    command = ["treefall", "run", "--", sys.executable, write(host, CELERY), pool, *names.split()]
    with subprocess.Popen(command, env=env, cwd=host.folder) as worker:
        try:
            eventually(lambda: len(finished.read_text().split()) >= runs)
            host.wait_for(count)
        finally:
            worker.terminate()


@pytest.mark.parametrize("pool", ["prefork", "threads", "solo", "eager"])
def test_celery_reports_the_last_attempt_of_a_task(host, pool):
    host.env["QUIET" if pool == "solo" else "TREEFALL_LOG_MESSAGES"] = "1"
    expected = {"charge": "KeyError", "refund": "Unpicklable", "retried": "TimeoutError"}
    if pool == "eager":
        expected["propagates"] = "ZeroDivisionError"
    names = "expected ignored rejected flaky charge refund retried"
    run_celery(host, pool, names, 9, len(expected))
    reports = by_task(host, len(expected))
    assert types(reports) == expected
    assert {report["mechanism"] for report in reports.values()} == {"celery"}
    assert reports["charge"]["tags"] == {"task": "charge", "user": "ann"}
    assert reports["refund"]["tags"] == {"task": "refund"}
    facts = context(reports["retried"])
    assert (facts["attempt"], len(facts["id"])) == ("2", 36)
    assert facts.get("queue") == (None if pool == "eager" else "celery")


def test_celery_reports_a_time_limit_or_a_lost_process_once(host, loggers):
    run_celery(host, "prefork", "export resize soft killed exits crashes aborts requeued", 3, 8)
    reports = by_task(host, 8)
    assert types(reports) == {
        "crashes": "SIGSEGV",
        "aborts": "SIGABRT",
        "export": "TimeLimitExceeded",
        "resize": "TimeLimitExceeded",
        "soft": "SoftTimeLimitExceeded",
        "killed": "WorkerLostError",
        "exits": "WorkerLostError",
        "requeued": "WorkerLostError",
    }
    assert context(reports["killed"])["queue"] == "celery"
    assert int(context(reports["killed"])["pid"]) not in (0, reports["killed"]["pid"])
    assert issue_count(host) == 8


RQ = """
    import fakeredis, rq

    def charge(password):
        treefall.set_tag("user", "ann")
        raise KeyError("ann")

    def retried():
        raise TimeoutError(rq.get_current_job().retries_left)

    def flaky():
        if rq.get_current_job().retries_left:
            raise ConnectionError

    def export(): wait()
    def resize(): wait()
    def crashes(): ctypes.string_at(8)
    def exits(): sys.exit(3)
    def impatient(): return rq.Retry(max=1)
    def abandoned(): pass
    def inline(): 1 / 0

    if __name__ == "__main__":
        redis = fakeredis.FakeStrictRedis()
        queue = rq.Queue("mail", connection=redis)
        queue.enqueue("app.charge", os.environ["ARGUMENT"], job_id="first")
        queue.enqueue("app.export", job_timeout=1)
        queue.enqueue("app.resize", job_timeout=1)
        queue.enqueue("app.exits")
        queue.enqueue("app.missing")
        if sys.argv[1] == "Worker":
            queue.enqueue("app.kill")
            queue.enqueue("app.crashes")
        else:  # A forked horse changes only its own copy of this Redis, so it cannot retry.
            queue.enqueue("app.retried", retry=rq.Retry(max=2))
            queue.enqueue("app.flaky", retry=rq.Retry(max=1))
            queue.enqueue("app.impatient")
            rq.Queue(connection=redis, is_async=False).enqueue("app.inline")
            job = queue.create_job("app.abandoned", status=rq.job.JobStatus.STARTED)
            job.save()
            redis.zadd(queue.started_job_registry.key, {f"{job.id}:gone": 1})
        getattr(rq, sys.argv[1])([queue], connection=redis).work(burst=True)
"""
RQ_FAILURES = {
    "app.charge": "KeyError",
    "app.export": "JobTimeoutException",
    "app.resize": "JobTimeoutException",
    "app.exits": "SystemExit",
    "app.missing": "ValueError",
}


def test_rqs_forking_worker(host, loggers):
    run(host, RQ, "Worker", env={"ARGUMENT": SECRET})
    reports = by_task(host, 7)
    assert types(reports) == RQ_FAILURES | {"app.kill": "WorkerLost", "app.crashes": "SIGSEGV"}
    assert reports["app.kill"]["message"] == "the work horse was killed by signal 9"
    assert int(context(reports["app.kill"])["pid"]) not in (0, reports["app.kill"]["pid"])
    assert issue_count(host) == 7


def test_a_killed_horse_whose_job_is_retried_has_the_report_of_run(host):
    program = """
        import fakeredis, rq
        if __name__ == "__main__":
            queue = rq.Queue(connection=fakeredis.FakeStrictRedis())
            queue.enqueue("app.kill", retry=rq.Retry(max=1, interval=600))
            rq.Worker([queue], connection=queue.connection).work(burst=True)
    """
    run(host, program)
    assert (host.report()["type"], host.report()["mechanism"]) == ("SIGKILL", "run")


def test_rqs_simple_worker(host, loggers):
    run(host, RQ, "SimpleWorker", env={"ARGUMENT": SECRET})
    reports = by_task(host, 9)
    assert types(reports) == RQ_FAILURES | {
        "app.retried": "TimeoutError",
        "app.impatient": "JobFailed",
        "app.abandoned": "WorkerLost",
        "app.inline": "ZeroDivisionError",
    }
    assert context(reports["app.charge"]) == {"id": "first", "queue": "mail", "attempt": "1"}
    assert [task for task, report in reports.items() if "user" in report["tags"]] == ["app.charge"]
    assert reports["app.retried"]["message"] == "0"


def test_an_installed_job_is_application_code(host):
    packages = host.folder / "lib/site-packages"
    host.write(packages / "billing/__init__.py", "")
    host.write(packages / "billing/jobs.py", "import rates\ndef bill(order): rates.find(order)")
    host.write(packages / "rates.py", "def find(order): raise KeyError(order)")
    program = """
        import fakeredis, rq
        sys.path.append(sys.argv[1])
        queue = rq.Queue(connection=fakeredis.FakeStrictRedis())
        queue.enqueue("billing.jobs.bill", 7)
        rq.Worker([queue], connection=queue.connection).work(burst=True)
    """
    run(host, program, packages)
    (report,) = host.wait_for(1)
    frames = report["exceptions"][0]["frames"]
    assert [(f["function"], f["in_app"]) for f in frames[-3:]] == [
        ("_execute", False),
        ("bill", True),
        ("find", False),
    ]


DRAMATIQ = """
    import dramatiq
    from dramatiq.brokers.stub import StubBroker
    broker = StubBroker()
    broker.emit_after("process_boot")
    dramatiq.set_broker(broker)
    attempts = []

    def actor(**options):
        return dramatiq.actor(**{"max_retries": 1, "min_backoff": 1, "max_backoff": 1, **options})

    @actor(queue_name="bills")
    def charge(password):
        treefall.set_tag("user", "ann")
        raise KeyError("ann")

    @actor(max_retries=2)
    def flaky(password):
        attempts.append(1)
        if len(attempts) < 3:
            raise ConnectionError if len(attempts) == 1 else dramatiq.Retry(delay=1)

    @actor(throws=OSError)
    def expected(password):
        raise OSError

    @actor(max_retries=0, time_limit=100)
    def export(password):
        wait()

    worker = dramatiq.Worker(broker, worker_threads=1, worker_timeout=20)
    worker.start()
    for each in charge, flaky, expected, export:
        each.send(os.environ["ARGUMENT"])
        broker.join(each.queue_name, fail_fast=False)
    worker.stop()
    assert len(attempts) == 3
"""


def test_dramatiq(host, loggers):
    run(host, DRAMATIQ, env={"ARGUMENT": SECRET})
    reports = by_task(host, 2)
    assert types(reports) == {"charge": "KeyError", "export": "TimeLimitExceeded"}
    facts = context(reports["charge"])
    assert (facts["queue"], facts["attempt"], len(facts["id"])) == ("bills", "2", 36)
    assert reports["export"]["tags"] == {"task": "export"}


HUEY = """
    import huey
    from huey.exceptions import CancelExecution, RetryTask
    queue = huey.MemoryHuey("shop")
    attempts = []

    @queue.task(retries=2)
    def charge(password):
        treefall.set_tag("user", "ann")
        raise KeyError("ann")

    @queue.task(retries=1)
    def flaky(password):
        attempts.append(1)
        if len(attempts) < 3:
            raise RetryTask if len(attempts) == 1 else ConnectionError

    @queue.task()
    def cancelled(password):
        raise CancelExecution

    @queue.task(timeout=0.1, context=True)
    def export(password, task):
        while True:
            task.check_timeout()

    for each in charge, flaky, cancelled, export:
        each(os.environ["ARGUMENT"])
    while task := queue.dequeue():
        queue.execute(task)
    assert len(attempts) == 3
"""


def test_huey(host, loggers):
    run(host, HUEY, env={"ARGUMENT": SECRET})
    reports = by_task(host, 2)
    assert types(reports) == {"__main__.charge": "KeyError", "__main__.export": "TaskTimeout"}
    facts = context(reports["__main__.charge"])
    assert (facts["queue"], facts["attempt"], len(facts["id"])) == ("shop", "3", 36)
    assert reports["__main__.export"]["tags"] == {"task": "__main__.export"}


APSCHEDULER = """
    import asyncio
    from apscheduler import events
    from apscheduler.executors import asyncio as loop_executor, pool
    from apscheduler.schedulers.asyncio import AsyncIOScheduler

    def charge(user):
        treefall.set_tag(user, "yes")
        raise KeyError(user)

    async def poll(user):
        await asyncio.sleep(0)
        charge(user)

    async def main():
        treefall.init()  # After the library was imported.
        executors = {
            "threads": pool.ThreadPoolExecutor(1),
            "processes": pool.ProcessPoolExecutor(1),
            "loop": loop_executor.AsyncIOExecutor(),
        }
        scheduler = AsyncIOScheduler(executors=executors, timezone="UTC")
        ended, loop = asyncio.Queue(), asyncio.get_running_loop()
        on_end = lambda *_: loop.call_soon_threadsafe(ended.put_nowait, None)
        scheduler.add_listener(on_end, events.EVENT_JOB_ERROR)
        scheduler.start()
        add = lambda *job, **options: scheduler.add_job(*job, misfire_grace_time=None, **options)
        for name, function, executor in [
            ("ann", charge, "threads"),
            ("bob", charge, "threads"),
            ("cy", charge, "processes"),
            ("di", charge, "loop"),
            ("ed", poll, "loop"),
        ]:
            add(function, args=[name], id=f"id-{name}", name=name, executor=executor)
            await ended.get()
        add(kill, executor="processes")
        while not executors["processes"]._pool._broken:
            await asyncio.sleep(0.01)

    if __name__ == "__main__":
        asyncio.run(main())
"""


def test_apscheduler(host, loggers):
    host.call(sys.executable, write(host, APSCHEDULER))
    reports = by_task(host, 6)
    assert reports.pop("kill")["type"] == "BrokenProcessPool"
    for name, report in reports.items():
        assert (report["type"], report["mechanism"]) == ("KeyError", "apscheduler")
        assert report["tags"] == {"task": name, name: "yes"}
    assert context(reports["cy"]) == {"id": "id-cy", "queue": "processes", "attempt": "1"}


GREENLETS = """
    import importlib
    library, order = importlib.import_module(sys.argv[1]), sys.argv[2:]
    for step in order:
        if step == "init":
            treefall.init()
        elif library.__name__ == "gevent":
            importlib.import_module("gevent.monkey").patch_all()

    def charge(user):
        treefall.set_tag(user, "yes")
        library.sleep(0)
        ended.append(user)
        raise KeyError(user)

    ended = []
    killed = library.spawn(library.sleep, 1000)
    library.spawn(charge, "ann")
    library.spawn(charge, "bob")
    while len(ended) < 2:
        library.sleep(0.01)
    killed.kill()
"""


@pytest.mark.parametrize(
    "case", ["gevent init", "gevent patch init", "gevent init patch", "eventlet init"]
)
def test_a_greenlet_that_fails_has_its_own_tags(host, case):
    host.call(sys.executable, write(host, GREENLETS), *case.split())
    reports = host.wait_for(2)
    assert {report["mechanism"] for report in reports} == {case.split()[0]}
    assert {r["message"]: r["tags"] for r in reports} == {
        "'ann'": {"ann": "yes"},
        "'bob'": {"bob": "yes"},
    }


FUTURES = """
    import asyncio, contextlib, gc, multiprocessing, weakref
    from concurrent import futures

    class Order:
        pass

    def fail(case, order=None):
        raise ValueError(case.strip())

    async def awaited(pool):
        with contextlib.suppress(ValueError):
            await asyncio.get_running_loop().run_in_executor(pool, fail, "read")

    def child():
        global kept
        with futures.ThreadPoolExecutor(1) as pool:
            kept = pool.submit(fail, "kept by a child")

    if __name__ == "__main__":
        gc.disable()
        kept = []
        for name in "Thread", "Process":
            with getattr(futures, f"{name}PoolExecutor")(1) as pool:
                pool.submit(fail, f"{name} dropped")
                kept.append(pool.submit(fail, f"{name} kept"))
                futures.wait(kept)
                futures.wait(kept, return_when=futures.FIRST_EXCEPTION)
                pool.map(fail, [f"{name} never iterated"])
                pool.submit(fail, "read").exception()
                pool.submit(fail, "read").add_done_callback(lambda done: done.exception())
                with contextlib.suppress(ValueError):
                    pool.submit(fail, "read").result()
                with contextlib.suppress(ValueError):
                    list(pool.map(fail, ["read"] * 20))
                asyncio.run(awaited(pool))
        kept[0].add_done_callback(lambda _: fail("callback"))

        order = Order()
        alive = weakref.ref(order)
        with futures.ThreadPoolExecutor(1) as pool:
            future = pool.submit(fail, "freed", order)
        with treefall.scope({"unrelated": "yes"}):
            del order, future
        print(alive() is None)

        with multiprocessing.Pool(1) as pool:
            pool.apply_async(fail, ["pool dropped"])
            pool.apply_async(fail, ["read"], error_callback=id)
            with contextlib.suppress(ValueError):
                pool.map(fail, ["read"] * 3)
            with contextlib.suppress(ValueError):
                pool.apply(fail, ["read"])
        process = multiprocessing.Process(target=child)
        process.start()
        process.join()
"""


def test_a_future_is_reported_only_if_nothing_reads_its_exception(host, python):
    assert run(host, FUTURES, python=python, env={"QUIET": "1"}).stdout == "True\n"
    ways = ("dropped", "kept", "never iterated")
    expected = [f"{pool} {way}" for pool in ("Thread", "Process") for way in ways]
    expected += ["callback", "freed", "pool dropped", "kept by a child"]
    reports = host.wait_for(len(expected))
    assert sorted(report["message"] for report in reports) == sorted(expected)
    assert all((r["mechanism"], r["tags"]) == ("future", {}) for r in reports)
    assert len({r["issues"][0] for r in reports if r["message"] != "callback"}) == 1


NOTEBOOK = """
    if sys.argv[1] == "kernel":
        from ipykernel.inprocess.manager import InProcessKernelManager
        manager = InProcessKernelManager()
        manager.start_kernel()
        run = manager.client().execute
    else:
        from IPython.core.interactiveshell import InteractiveShell
        run = lambda cell: InteractiveShell.instance().run_cell(cell, store_history=True)
    for cell in [
        "def price(sku):\\n    return {}[sku]",
        "price('tea')",
        "%tb",
        "1 +",
        "return 1",
        "%time 1 +",
        "%no_such_magic",
        "raise KeyboardInterrupt",
        "import broken",
    ]:
        run(cell)
"""


@pytest.mark.parametrize("shell", ["terminal", "kernel"])
def test_a_cells_exception_has_the_cells_source(host, shell):
    host.write("broken.py", "def")
    run(host, NOTEBOOK, shell, env={"IPYTHONDIR": str(host.folder / "ipython")})
    failure, broken = host.wait_for(2)
    assert (failure["type"], failure["mechanism"]) == ("KeyError", "ipython")
    assert broken["type"] == "SyntaxError"
    assert [frame["in_app"] for frame in failure["exceptions"][0]["frames"][-2:]] == [True, True]
    printed = host.traceback(failure["id"])
    assert "price('tea')" in printed and "return {}[sku]" in printed
