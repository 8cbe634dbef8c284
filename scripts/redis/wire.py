"""A client that keeps every distinction that RESP makes, so that two servers' replies can be compared."""

import socket
from typing import NamedTuple

Command = list[bytes]


class Reply(NamedTuple):
    kind: bytes
    """The first byte."""
    text: bytes = b""
    items: tuple["Reply", ...] = ()


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = self.socket.makefile("rb")

    def send(self, commands: list[Command], inline: bool = False) -> None:
        self.socket.sendall(b"".join(map(as_line if inline else as_array, commands)))

    def read(self) -> Reply:
        line = self.reader.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError(f"the server hung up after {line!r}")
        kind, text = line[:1], line[1:-2]
        if kind in b"$=" and text != b"-1":
            return Reply(kind, b"'" + self.reader.read(int(text) + 2)[:-2])
        if kind in b"*%~" and text != b"-1":
            return Reply(
                kind, items=tuple(self.read() for _ in range(int(text) * (2 if kind == b"%" else 1)))
            )
        return Reply(kind, text)

    def call(self, *words: bytes) -> Reply:
        self.send([list(words)])
        return self.read()


def as_array(command: Command) -> bytes:
    return b"*%d\r\n" % len(command) + b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in command)


def as_line(command: Command) -> bytes:
    def quoted(word: bytes) -> bytes:
        return word if word.isalnum() else b'"' + b"".join(b"\\x%02x" % byte for byte in word) + b'"'

    return b" ".join(map(quoted, command)) + b"\r\n"
