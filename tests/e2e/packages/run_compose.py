"""Runs and checks the services of a Compose file with buildah, without a container engine.

    run_compose.py FILE BUILDAH...

The containers share the host's network, so they reach each other on loopback.
"""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from harness import eventually  # noqa: E402
from ports import free_address  # noqa: E402

BUILDAH = sys.argv[2:]
TOKEN, GRPC, HTTP = secrets.token_hex(24), free_address(), free_address()


def buildah(*arguments):
    return subprocess.check_output([*BUILDAH, *arguments], text=True).strip()


class Service:
    def __init__(self, service, volumes, **env):
        image = "treefall-" + service["build"].get("target", "daemon")
        self.config = json.loads(buildah("inspect", "--type", "image", image))["Docker"]["config"]
        container = buildah("from", "--pull-never", image)
        root = Path(buildah("mount", container))
        self.run = [*BUILDAH, "run", "--isolation", "chroot"]
        for name, value in service["environment"].items():
            value = TOKEN if "${" in str(value) else str(value).replace("daemon:7411", GRPC)
            env.setdefault(name, value)
        for volume in service["volumes"]:
            name, path = volume.split(":")[:2]
            # Like Docker, fill a new volume from the image and keep the ownership of the files.
            if not (volumes / name).exists():
                subprocess.run(["cp", "-a", root / path[1:], volumes / name], check=True)
            self.run += ["--volume", f"{volumes}/{volume}"]
        self.run += [*(f"--env={name}={value}" for name, value in env.items()), container, "--"]
        command = service.get("command") or self.config["Entrypoint"]
        self.command = [word.replace("$$", "$") for word in command]

    def call(self, *command):
        return subprocess.run([*self.run, *command], capture_output=True, text=True)

    def start(self):
        # In a new PID namespace, killing the first process also kills the service's others.
        return subprocess.Popen(
            ["unshare", "--pid", "--kill-child", "--mount-proc", *self.run, *self.command]
        )


def main(services, volumes):
    daemon = Service(services["daemon"], volumes, TREEFALLD_GRPC=GRPC, TREEFALLD_HTTP=HTTP)
    health = daemon.config["Healthcheck"]["Test"][1:]
    assert daemon.call("id", "-u").stdout.strip() != "0" and daemon.config["Volumes"]
    assert daemon.call(*health).returncode != 0
    running = [daemon.start()]
    try:
        eventually(lambda: daemon.call(*health).returncode == 0)
        assert Service(services["token"], volumes).start().wait() == 0
        running.append(Service(services["shop"], volumes).start())
        query = ("treefall", "issues", "--project", "shop", "--server", GRPC, "--token", TOKEN)
        print(eventually(lambda: daemon.call(*query).stdout))
        assert (volumes / "data/treefall.db").exists()
    finally:
        for process in running:
            process.kill()
            process.wait()


if __name__ == "__main__":
    folder = Path(tempfile.mkdtemp())
    os.chmod(folder, 0o755)
    try:
        main(yaml.safe_load(Path(sys.argv[1]).read_text())["services"], folder)
    finally:
        shutil.rmtree(folder)
