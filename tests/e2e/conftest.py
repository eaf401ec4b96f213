import shutil

import pytest
from cluster import Cluster
from harness import USES_HTTP, Daemon, Host, dotted, supported


class Python(str):
    """The path of an interpreter, with its `version`."""


def interpreter(version):
    python = Python(supported()[version])
    python.version = version
    return python


def pytest_report_header():
    return [f"CPython {dotted(version)}: {path}" for version, path in supported().items()]


def interpreter_params():
    """Only the oldest release of each minor version runs by default. The others are slow tests."""
    minors = set()
    for version in supported():
        yield pytest.param(version, marks=[pytest.mark.slow] if version[:2] in minors else [])
        minors.add(version[:2])


@pytest.fixture(params=interpreter_params(), ids=dotted)
def python(request):
    """Runs the test once on each supported interpreter."""
    return interpreter(request.param)


@pytest.fixture
def any_python():
    """The newest interpreter, for a test that does not depend on the version."""
    return interpreter(max(supported()))


@pytest.fixture
def daemon(tmp_path):
    running = Daemon(tmp_path).start()
    yield running
    running.stop()


@pytest.fixture
def host(tmp_path, daemon):
    machine = Host(tmp_path, daemon.url if USES_HTTP else daemon.address)
    yield machine
    shutil.rmtree(machine.spool, ignore_errors=True)  # Its courier then exits.


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.fixture
def database(cluster, tmp_path):
    yield (name := tmp_path.name)
    for node in cluster.nodes:
        node.query(f"DROP DATABASE IF EXISTS {name}")
