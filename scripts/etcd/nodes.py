"""Three nodes on loopback, and other processes that end with them. BIN names the programs' folder."""

import json
import os
import random
import signal
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

NODES = range(3)
PATIENCE = 120
"""The seconds for which a check waits for what must come."""

T = TypeVar("T")
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(attempt: Callable[[], T]) -> T:
    """The first result that is true. A refused connection or a failed command counts as false."""
    deadline, failure = time.monotonic() + PATIENCE, None
    while time.monotonic() < deadline:
        try:
            if result := attempt():
                return result
        except (OSError, subprocess.CalledProcessError) as error:
            failure = error
        time.sleep(0.1)
    raise TimeoutError(f"gave up waiting: {failure} {getattr(failure, 'stderr', '')}")


def fetch(url: str, body: object = None) -> Any:
    with opener.open(url, None if body is None else json.dumps(body).encode(), timeout=10) as response:
        return json.load(response)


def run(*command: str, stdin: str = "") -> str:
    return subprocess.run(
        command, input=stdin, capture_output=True, text=True, check=True, timeout=PATIENCE
    ).stdout


class Nodes(ExitStack):
    def __init__(self, *flags: str) -> None:
        super().__init__()
        self.flags, self.bin = flags, Path(os.environ["BIN"])
        self.path = Path(
            self.enter_context(tempfile.TemporaryDirectory(dir=os.environ.get("TMPDIR", "/var/tmp")))
        )
        self.taken: set[int] = set()
        self.peers = ",".join(f"n{node}=127.0.0.1:{self.free_port()}" for node in NODES)
        self.addresses = [f"127.0.0.1:{self.free_port()}" for _ in NODES]
        self.urls = [f"http://{address}" for address in self.addresses]
        self.processes: dict[int, subprocess.Popen[str]] = {}

    def start_all(self) -> None:
        run(f"{self.bin}/loggos", "certs", f"{self.path}/certs", *(f"n{node}" for node in NODES))
        for node in NODES:
            self.start(node)
        self.await_health()

    def free_port(self) -> int:
        """One below those that the kernel hands out."""
        while True:
            port = random.randrange(10_000, 20_000)
            with suppress(OSError), socket.create_server(("127.0.0.1", port)):
                if port not in self.taken:
                    self.taken.add(port)
                    return port

    def spawn(self, log: str, *command: str, **options: Any) -> "subprocess.Popen[str]":
        """Starts a process, in a group that is killed at the end."""
        with open(self.path / f"{log}.log", "a") as file:
            options = {"stdin": subprocess.PIPE, "stdout": file, "stderr": file, **options}
            process = self.enter_context(subprocess.Popen(command, text=True, process_group=0, **options))

        def kill() -> None:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)

        self.callback(kill)
        return process

    def log(self, name: str) -> str:
        return (self.path / f"{name}.log").read_text()

    def start(self, node: int) -> None:
        own = [f"--name=n{node}", f"--dir={self.path}/n{node}", f"--etcd={self.addresses[node]}"]
        shared = ["--supervised", f"--cluster={self.peers}", f"--certs={self.path}/certs", *self.flags]
        self.processes[node] = self.spawn(f"n{node}", f"{self.bin}/loggos-etcd", "serve", *own, *shared)

    def await_health(self) -> None:
        wait_for(lambda: all(fetch(f"{url}/health")["health"] == "true" for url in self.urls))

    def kill(self, node: int) -> None:
        self.processes[node].kill()
        self.processes[node].wait()

    def kill_leader(self) -> int:
        def leaders() -> list[int]:
            statuses = [fetch(f"{url}/v3/maintenance/status", {}) for url in self.urls]
            return [
                node
                for node in NODES
                if statuses[node].get("leader") == statuses[node]["header"]["member_id"]
            ]

        leader = wait_for(leaders)[0]
        self.kill(leader)
        return leader
