"""Tests the packages that scripts/package wrote to dist/, installed outside the checkout.

scripts/check-bare also tests them on a minimal Debian system.
"""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[3]
sys.path.insert(0, str(ROOT / "tests/e2e"))

from harness import supported  # noqa: E402
from native import compiled  # noqa: E402

SMOKE_CHECK = Path(__file__).with_name("smoke_check.py")


def output(*command, **options):
    completed = subprocess.run(command, capture_output=True, text=True, **options)
    assert completed.returncode == 0, completed.stdout + completed.stderr
    return completed.stdout + completed.stderr


def run_smoke_check(python, programs, *arguments, **env):
    output(
        python, SMOKE_CHECK, *arguments, cwd="/", env={"PATH": f"{programs}:/usr/bin:/bin"} | env
    )


@pytest.fixture
def wheel():
    (path,) = ROOT.glob("dist/*.whl")
    return path


@pytest.fixture(scope="module")
def deb():
    (path,) = ROOT.glob("dist/*.deb")
    return path


@pytest.fixture(scope="module")
def unpacked(deb, tmp_path_factory):
    output("dpkg-deb", "--extract", deb, root := tmp_path_factory.mktemp("root"))
    return root


@pytest.mark.parametrize("pick", [min, max])
def test_the_wheel_works_and_bundles_its_libraries(wheel, tmp_path, pick):
    output(supported()[pick(supported())], "-m", "venv", tmp_path)
    output(tmp_path / "bin/pip", "install", "--no-index", wheel)
    source = tmp_path / "orders.cc"
    source.write_text('#include <stdexcept>\nint main() { throw std::range_error("no"); }\n')
    run_smoke_check(tmp_path / "bin/python", tmp_path / "bin", compiled("-g", source=source))
    (package,) = tmp_path.glob("lib/*/site-packages/treefall")
    loaded = output("ldd", *package.glob("treefall*"), *package.glob("*.so*"))
    system_libraries = {
        name
        for name, path in re.findall(r"(\S+)\.so\S* => (\S+)", loaded)
        if str(tmp_path) not in path
    }
    assert system_libraries <= {"libc", "libm", "libgcc_s", "libstdc++", "libz", "libresolv"}
    assert "libgrpc" in zipfile.ZipFile(wheel).read("treefall/NOTICES.txt").decode()


def test_the_docs_give_the_wheels_size_and_glibc(wheel):
    manual = (ROOT / "docs/guides/install.md").read_text()
    assert f"glibc 2.{re.search('manylinux_2_([0-9]+)', wheel.name)[1]}" in manual
    assert abs(int(re.search(r"wheel is (\d+) MB", manual)[1]) - wheel.stat().st_size / 1e6) < 2


def test_pip_install_from_git(tmp_path):
    output("/usr/bin/python3", "-m", "venv", tmp_path)
    flags = "-DCMAKE_CXX_COMPILER_LAUNCHER=ccache -DTREEFALL_WERROR=ON"
    env = os.environ | {
        "CMAKE_ARGS": flags,
        "CXX": "c++",
        "CCACHE_BASEDIR": str(tmp_path),
        "TMPDIR": str(tmp_path),
        "CCACHE_NOHASHDIR": "1",
    }
    output(tmp_path / "bin/pip", "install", f"git+file://{ROOT}", env=env, cwd="/")
    run_smoke_check(tmp_path / "bin/python", tmp_path / "bin")


def test_the_deb_and_its_cpp_sdk_work(unpacked, tmp_path):
    output(
        "cmake",
        "-S",
        ROOT / "examples/cpp",
        "-B",
        tmp_path,
        f"-DCMAKE_PREFIX_PATH={unpacked}/usr/lib/treefall",
    )
    output("cmake", "--build", tmp_path)
    modules = str(unpacked / "usr/lib/python3/dist-packages")
    run_smoke_check(
        "/usr/bin/python3", unpacked / "usr/bin", tmp_path / "orders", PYTHONPATH=modules
    )


def test_lintian_finds_no_error(deb):
    # A script builds the package, and it is not part of Debian, so it has no Debian changelog.
    output("lintian", "--fail-on", "error", "--suppress-tags", "no-changelog", deb)


def test_the_systemd_unit_is_hardened(unpacked):
    unit = unpacked / "lib/systemd/system/treefalld.service"
    rating = output("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    assert "Unknown key" not in rating and "Failed to parse" not in rating


def test_each_command_has_a_man_page_with_all_its_flags(unpacked):
    pages = list(unpacked.glob("usr/share/man/man?/*"))
    assert len(pages) > 20
    for page in pages:
        program, *command = page.name.split(".")[0].split("-")
        text = output(
            "man",
            "--warnings",
            "--local-file",
            page,
            env=os.environ | {"LC_ALL": "C.UTF-8", "MANWIDTH": "200"},
        )
        assert "warning:" not in text
        assert set(
            re.findall(r"--[a-z-]+", output(unpacked / "usr/bin" / program, *command, "--help"))
        ) <= set(re.findall(r"--[a-z-]+", text))
