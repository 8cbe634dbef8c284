"""Sends the same random commands to Loggos and to redis-server, and fails unless all replies agree."""

import argparse
import sys
from collections import Counter, deque

from draw import EVALS, FAR_FUTURE, PATTERNS, Draw
from wire import Command, Connection, Reply

CLOCK_SLACK = 30
"""Seconds by which two servers may run the same command apart."""

recent = deque[str](maxlen=100)
"""The last commands, to show with a difference."""


class Pair:
    """One connection to each server."""

    def __init__(self, loggos: int, redis: int, protocol: int) -> None:
        self.both = Connection(loggos), Connection(redis)
        self.queued: list[Command] = []
        self.is_queueing = False
        self.protocol = protocol
        for connection in self.both:
            connection.call(b"HELLO", b"%d" % protocol)

    def compare(self, commands: list[Command], inline: bool, seen: Counter[str]) -> None:
        for connection in self.both:
            connection.send(commands, inline)
        for command in commands:
            ours, theirs = (connection.read() for connection in self.both)
            recent.append(f"RESP{self.protocol} {command} -> {theirs.kind + theirs.text!r}")
            if not self.agree(command, ours, theirs):
                history = "\n".join(recent)
                if len(self.queued) == len(ours.items) == len(theirs.items) > 0:
                    triples = zip(self.queued, ours.items, theirs.items, strict=True)
                    command, ours, theirs = next(triple for triple in triples if not self.agree(*triple))
                sys.exit(f"{history}\nqueued: {self.queued}\nin {command}\nLoggos: {ours}\nRedis:  {theirs}")
            name = command[0].upper()
            seen["errors"] += theirs.kind == b"-"
            seen["scripts run"] += name in EVALS and theirs.kind != b"-" and not self.is_queueing
            seen["transactions run"] += name == b"EXEC" and bool(theirs.items)
            seen["stopped by WATCH"] += name == b"EXEC" and (theirs.kind == b"_" or theirs.text == b"-1")
            if theirs == Reply(b"+", b"QUEUED"):
                self.queued.append(command)
            elif name == b"MULTI" and theirs.kind == b"+":
                self.is_queueing = True
            elif (name == b"EXEC" and not theirs.text.startswith(b"ERR")) or command in (
                [b"DISCARD"],
                [b"discard"],
            ):
                self.queued, self.is_queueing = [], False

    def agree(self, command: Command, ours: Reply, theirs: Reply) -> bool:
        name = command[0].upper()
        if ours == theirs or ours.kind != theirs.kind or len(ours.items) != len(theirs.items):
            return ours == theirs
        if name == b"EXEC" and theirs.items:
            return all(
                self.agree(*triple) for triple in zip(self.queued, ours.items, theirs.items, strict=True)
            )
        if name == b"HELLO" and theirs.items:
            pairs = zip(theirs.items[::2], ours.items[1::2], theirs.items[1::2], strict=True)
            return all(mine == other or field.text in (b"'version", b"'id") for field, mine, other in pairs)
        if name == b"TIME" and theirs.items:
            return abs(int(ours.items[0].text[1:]) - int(theirs.items[0].text[1:])) <= CLOCK_SLACK
        if name == b"RANDOMKEY":
            return b"-1" not in (ours.text, theirs.text)
        if name == b"KEYS" and theirs.items:
            return sorted(ours.items) == sorted(theirs.items)
        if name in (b"TTL", b"PTTL", b"EXPIRETIME", b"PEXPIRETIME") and theirs.kind == b":":
            unit, (mine, other) = 1000 if name.startswith(b"P") else 1, map(int, (ours.text, theirs.text))
            return 0 < other < FAR_FUTURE * unit and abs(mine - other) <= CLOCK_SLACK * unit
        return False

    def compare_scans(self, options: list[bytes]) -> None:
        ours, theirs = (scan(connection, options) for connection in self.both)
        if ours != theirs:
            sys.exit(f"SCAN {options}\nLoggos: {ours}\nRedis:  {theirs}")


def scan(connection: Connection, options: list[bytes]) -> set[Reply]:
    cursor, keys = b"0", set[Reply]()
    while True:
        place, page = connection.call(b"SCAN", cursor, *options).items
        cursor, keys = place.text[1:], keys | set(page.items)
        if cursor == b"0":
            return keys


def without_script_cache(command: Command) -> Command:
    """Each node keeps scripts of its own, and Redis one set. So the second node gets other texts."""
    name = command[0].upper()
    if name == b"SCRIPT" or name.startswith(b"EVALSHA"):
        return [b"PING"]
    return [command[0], command[1] + b" ", *command[2:]] if name in EVALS and command[1:] else command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loggos", type=int, nargs=2, required=True, help="the ports of two nodes")
    parser.add_argument("--redis", type=int, required=True)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--commands", type=int, default=100_000)
    flags = parser.parse_args()

    pairs = [Pair(port, flags.redis, protocol) for port, protocol in zip(flags.loggos, (2, 3), strict=True)]
    draw, seen = Draw(flags.seed), Counter[str]()
    while seen["commands"] < flags.commands:
        pair, commands = draw.rng.choice(pairs), draw.batch()
        if pair is not pairs[0]:
            commands = list(map(without_script_cache, commands))
        pair.compare(commands, draw.rng.random() < 0.1, seen)
        seen["commands"] += len(commands)
        if not pair.is_queueing and draw.rng.random() < 0.03:
            kind = draw.word("string STRING string list")
            count = b"%d" % draw.rng.randint(1, 20)
            pair.compare_scans([b"MATCH", draw.rng.choice(PATTERNS), b"COUNT", count, b"TYPE", kind])
            seen["whole scans"] += 1
    print(
        f"seed {flags.seed}: all replies agree;", ", ".join(f"{name} {count}" for name, count in seen.items())
    )
    if len(+seen) < 6:
        sys.exit("but some kind of case never came up")


if __name__ == "__main__":
    main()
