"""Completion, by pressing Tab in real shells on a terminal."""

import os
import pty
import select
import subprocess

import pytest
from harness import Host, eventually
from ports import free_address

# Each makes Ctrl-T add the line being edited to the file `lines`, and then clear it.
SHELLS = {
    "bash": (
        ["bash", "--norc", "--noprofile", "-i"],
        """
        source <(treefall completion bash)
        bind -x '"\\C-t": printf "%s\\n" "$READLINE_LINE" >>lines; READLINE_LINE='
        """,
    ),
    "zsh": (
        ["zsh", "-f", "-i"],
        """
        autoload -Uz compinit && compinit -u -D
        source <(treefall completion zsh)
        keep() { print -r -- $BUFFER >>lines; BUFFER= }
        zle -N keep && bindkey -e && bindkey '^T' keep
        """,
    ),
}

CASES = {
    "reso": "resolve ",
    "--server 127.0.0.1:1 ta": "--server 127.0.0.1:1 tail ",
    "--color ne": "--color never ",
    "issues --rev": "issues --reverse ",
    "issues --sort fi": "issues --sort first-seen ",
    "issues --sort=rep": "issues --sort=reports ",
    "issues --limit ho": "issues --limit ho",
    "issues env": "issues environment:",
    "issues is:reg": "issues is:regressed ",
    "reports --json -ty": "reports --json -type:",
    "reports host:a -is:ig": "reports host:a -is:ignored ",
    "reports '-noisy is:reg": "reports '-noisy is:regressed' ",
    "tail ta": "tail tag.",
    "stats is:open --by hos": "stats is:open --by host ",
    "export -o kept": "export -o kept.jsonl ",
    "show 3f9a --format py": "show 3f9a --format python ",
    "resolve ho": "resolve ho",
    "completion z": "completion zsh ",
    "run --rel": "run --release",
    "run -- cat kept": "run -- cat kept.jsonl ",
}


@pytest.mark.parametrize("shell", SHELLS)
def test_tab_completes_commands_flags_choices_and_query_fields(tmp_path, shell):
    host = Host(tmp_path, free_address())
    command, setup = SHELLS[shell]
    host.write("setup", setup + "touch lines\n")
    host.write("kept.jsonl", "")
    lines = host.folder / "lines"
    terminal, inside = pty.openpty()
    process = subprocess.Popen(
        ["setsid", "--ctty", *command],
        env=host.env | {"TERM": "xterm", "HOME": str(host.folder)},
        cwd=host.folder,
        stdin=inside,
        stdout=inside,
        stderr=inside,
    )

    def press(keys, count):
        def done():
            while select.select([terminal], [], [], 0)[0]:
                os.read(terminal, 4096)
            return lines.exists() and len(lines.read_text().splitlines()) == count

        os.write(terminal, keys.encode())
        eventually(done)

    try:
        press("source ./setup\n", 0)
        for count, typed in enumerate(CASES, 1):
            press(f"treefall {typed}\t\x14", count)
    finally:
        process.kill()
        process.wait()
        os.close(terminal)
        os.close(inside)

    # zsh follows a flag that takes a value with "=", and bash with a space.
    got = [line.removeprefix("treefall ") for line in lines.read_text().splitlines()]
    got = [line[:-1] if line[:-1].endswith("--release") else line for line in got]
    assert dict(zip(CASES, got, strict=True)) == CASES
