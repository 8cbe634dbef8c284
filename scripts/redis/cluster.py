"""Three nodes on loopback that a test can kill, pause and start again. LOGGOS_BIN names the program."""

import json
import os
import random
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

NODES = range(3)
PATIENCE = 60
"""The seconds for which a test waits for what must come."""


def wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {condition}")
        time.sleep(0.02)


def reserve_port() -> socket.socket:
    """A TCP port that the kernel does not hand out. Holding it keeps other clusters off its UDP twin."""
    while True:
        try:
            return socket.create_server(("127.0.0.1", random.randrange(10_000, 20_000)))
        except OSError:
            continue


class Cluster:
    def __init__(self, *flags: str) -> None:
        self.folder = tempfile.TemporaryDirectory(dir=os.environ.get("TMPDIR", "/var/tmp"))
        self.path, self.flags = Path(self.folder.name), flags
        self.reserved = [reserve_port() for _ in NODES]
        listeners = [reserve_port() for _ in NODES]
        self.ports: list[int] = [listener.getsockname()[1] for listener in listeners]
        for listener in listeners:
            listener.close()
        addresses = (f"n{node}=127.0.0.1:{self.reserved[node].getsockname()[1]}" for node in NODES)
        self.env = {"LOGGOS_CLUSTER": ",".join(addresses), "LOGGOS_CERTS": str(self.path / "certs")}
        self.processes: dict[int, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> "Cluster":
        self.loggos("certs", self.env["LOGGOS_CERTS"], *(f"n{node}" for node in NODES))
        for node in NODES:
            self.start(node)
        self.wait_until_healthy()
        return self

    def __exit__(self, *_: object) -> None:
        for node in list(self.processes):
            self.kill(node)
        for reserved in self.reserved:
            reserved.close()
        self.folder.cleanup()

    def loggos(self, *words: str) -> str:
        command = [os.environ["LOGGOS_BIN"], *words]
        return subprocess.run(command, env=self.env, capture_output=True, text=True).stdout

    def start(self, node: int) -> None:
        own = [f"--name=n{node}", f"--dir={self.path}/n{node}", f"--resp=127.0.0.1:{self.ports[node]}"]
        # A supervised node stops when its standard input closes, and so with this process.
        command = [os.environ["LOGGOS_BIN"], "serve", "--supervised", "--shards=1", *own, *self.flags]
        with open(self.path / f"n{node}.log", "ab") as log:
            self.processes[node] = subprocess.Popen(command, env=self.env, stdin=subprocess.PIPE, stderr=log)

    def kill(self, node: int) -> None:
        with self.processes.pop(node) as process:
            process.kill()

    def pause(self, *nodes: int) -> None:
        for node in nodes:
            self.processes[node].send_signal(signal.SIGSTOP)
            os.waitpid(self.processes[node].pid, os.WUNTRACED)

    def resume(self, *nodes: int) -> None:
        for node in nodes:
            self.processes[node].send_signal(signal.SIGCONT)

    def wait_until_healthy(self) -> None:
        wait_for(lambda: ": healthy" in self.loggos("status"))

    def leaders(self) -> list[str | None]:
        """The name of each group's."""
        return [group["leader"] for group in json.loads(self.loggos("status", "--json"))["groups"]]

    def leader(self) -> int:
        """The node that leads most groups."""
        names = self.leaders()
        return max(NODES, key=lambda node: names.count(f"n{node}"))
