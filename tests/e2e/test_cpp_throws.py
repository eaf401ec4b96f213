"""The stacks that the C++ agent records at a throw, with the system's unwinder as the oracle."""

import pytest
from harness import BUILD, ROOT
from native import PROGRAMS

LIBRARY = """
void Through(void (*next)(void*), void* trial) {
  volatile char array[BYTES];
  array[0] = 0;
  next(trial);
  array[0] = 1;
}
"""


@pytest.mark.parametrize(
    "command",
    [
        "g++ -O2",
        "g++ -O0",
        pytest.param("g++ -O2 -fno-omit-frame-pointer -no-pie", marks=pytest.mark.slow),
        pytest.param("clang++-19 -O2", marks=pytest.mark.slow),
        pytest.param("clang++-19 -O0", marks=pytest.mark.slow),
    ],
)
def test_every_throw_has_the_stack_that_the_system_unwinder_finds(host, command):
    source = host.write("through.c", LIBRARY)
    libraries = []
    for size, build_id in [(256, "sha1"), (512, "sha1"), (768, "none"), (1024, "none")]:
        libraries.append(f"./through{size:04}.so")
        flags = ["-O2", "-shared", "-fPIC", f"-DBYTES={size}", f"-Wl,--build-id={build_id}"]
        host.call("gcc", *flags, source, "-o", libraries[-1])
    agent = [f"-I{ROOT}/agent/cpp/include", f"-L{BUILD}/lib", f"-Wl,-rpath,{BUILD}/lib"]
    host.call(*command.split(), "-std=c++20", PROGRAMS / "throws.cc", *agent, "-ltreefall")
    host.call("./a.out", *libraries)
