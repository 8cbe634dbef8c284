"""Random commands, on few keys and with many wrong or extreme arguments.

Their replies do not depend on when they run: a time is either long past, or days away and unlike any other.
What docs/redis.md lists as a difference is not drawn.
"""

import hashlib
import random

from lua import CALLS, DOCUMENTS, SCRIPTS
from wire import Command

FAR_FUTURE = 4_000_000_000
"""Absolute times start at this second. No relative one reaches it."""

KEYS = [b"a", b"b", b"c", b"d", b"ab", b"abc", b"{t}1", b"{t}2", b"{t}3", b"", b"k\r\n\0\xff", b"[x]", b"a*"]
INTEGERS = b"0 1 -1 2 5 -7 100 9223372036854775807 -9223372036854775808 9223372036854775806".split()
NOT_INTEGERS = [b"", b"x", b"1.5", b"+1", b"01", b"-0", b" 1", b"1 ", b"9223372036854775808", b"-", b"1\0"]
FRACTIONS = (
    b"0.1 0.2 -0.3 10.50 1e3 -2.5E-3 .5 5. +3 1e-20 1e25 3.0e300 1e4932 1e5000 1e-5000 0x1p4 0x.8 "
    b"123456789.123456789 0.000000000000000005 inf -Infinity nan 1e . 0x -0.0"
).split()
TEXTS = [b"hello", b"", b"\0", b"\r\n", b"+OK\r\n", b"\xf0\x9f\xa6\x80", b"x" * 300]
PATTERNS = rb"* a* ? *b* [a-c] [^a]* [c-a]b {t}* \[x\] a\* [ [] [^ *\ a?c **c k* [a-]".split() + [b""]
PLAIN = "GET GETDEL STRLEN INCR DECR TYPE TTL PTTL EXPIRETIME PEXPIRETIME PERSIST"
EVALS = (b"EVAL", b"EVAL_RO", b"EVALSHA", b"EVALSHA_RO")


def is_comparable(command: Command) -> bool:
    """Whether a script can call it, and get just what it does from Redis."""
    name = command[0].upper()
    is_timed = name in (b"TTL", b"PTTL", b"EXPIRETIME", b"PEXPIRETIME", b"TIME")
    # Redis's clock stands still in a script, and with it the removal of a key that is set with a past time.
    is_timed |= bool({b"EXAT", b"PXAT"} & {word.upper() for word in command})
    return not is_timed and name not in (b"KEYS", b"RANDOMKEY", b"SCAN", b"CLIENT", b"CONFIG", b"SCRIPT")


class Draw:
    def __init__(self, seed: int) -> None:
        self.rng = random.Random(seed)
        self.lifetimes = self.rng.sample(range(100, 1_000_000), 500_000)

    def batch(self) -> list[Command]:
        """What one connection sends before it reads. A transaction may stay open until a later batch."""
        commands: list[Command] = []
        for _ in range(self.rng.choice([1, 1, 3, 10, 30])):
            if self.rng.random() < 0.04:
                commands += [[b"WATCH", *self.keys()]] * self.rng.randrange(2)
                commands += self.commands(self.rng.randrange(3)) + [[b"MULTI"]]
                commands += self.commands(self.rng.randrange(8))
                commands += [[self.word("EXEC EXEC EXEC EXEC EXEC DISCARD PING")]]
            else:
                commands += self.commands(1)
        return commands

    def commands(self, count: int) -> list[Command]:
        commands = []
        for _ in range(count):
            command = self.mangled(self.command())
            commands.append(command)
            # Redis counts a key that was set with a past time until something looks at it.
            if command[0].upper() == b"SET" and {b"EXAT", b"PXAT"} & {word.upper() for word in command}:
                commands.append([b"GET", command[1]])
        return commands

    def mangled(self, command: Command) -> Command:
        match self.rng.randrange(100):
            case 0 if command[0] not in (b"SCAN", b"SCRIPT", b"CONFIG", b"CLIENT"):
                return command[: self.rng.randint(1, len(command))]
            case 1 if command[0] not in (b"SCAN", b"CLIENT", b"HELLO", b"SCRIPT", *EVALS):
                return [*command, self.rng.choice(TEXTS)]
            case 2 | 3:
                return [command[0].lower(), *command[1:]]
        return command

    def command(self) -> Command:
        rng, key = self.rng, self.key()
        match rng.randrange(130):
            case n if n >= 118:
                return self.script()
            case n if n >= 100:
                return self.computed()
            case n if n < 16:
                return [b"SET", key, self.value(), *self.options("NX XX GET KEEPTTL EX PX EXAT PXAT")]
            case n if n < 42:
                return [self.word(PLAIN), key]
            case n if n < 49:
                return [self.word("SETNX GETSET APPEND APPEND"), key, self.value()]
            case n if n < 52:
                name = self.word("SETEX PSETEX")
                return [name, key, self.time(name), self.value()]
            case n if n < 56:
                return [b"GETEX", key, *self.options("PERSIST EX PX EXAT PXAT")]
            case n if n < 60:
                return [self.word("INCRBY DECRBY"), key, self.integer()]
            case n if n < 65:
                return [b"INCRBYFLOAT", key, rng.choice([self.fraction(), self.fraction(), self.value()])]
            case n if n < 69:
                return [b"GETRANGE", key, self.index(), self.index()]
            case n if n < 72:
                return [b"SETRANGE", key, self.index(), self.value()]
            case n if n < 79:
                name = self.word("EXPIRE PEXPIRE EXPIREAT PEXPIREAT")
                return [name, key, self.time(name), *self.options("NX XX GT LT")]
            case n if n < 86:
                return [self.word("MGET MGET EXISTS DEL UNLINK"), *self.keys()]
            case n if n < 90:
                return [
                    self.word("MSET MSETNX"),
                    *(word for key in self.keys() for word in (key, self.value())),
                ]
            case n if n < 93:
                return [b"RENAME", key, self.key()]
            case n if n < 96:
                return rng.choice([[b"WATCH", key], [b"UNWATCH"], [b"EXEC"], [b"DISCARD"]])
        return self.rare()

    def computed(self) -> Command:
        rng, key = self.rng, self.key()
        span = [self.index(), self.index(), self.word("BIT BYTE bit WHAT")][: rng.choice([0, 1, 2, 2, 3, 3])]
        lcs = [[b"LEN"], [b"IDX"], [b"IDX"], [b"WITHMATCHLEN"], [b"MINMATCHLEN", self.index()]]
        match rng.randrange(14):
            case 0 | 1:
                return [b"SETBIT", key, self.bit_offset(), self.word("0 1 1 1 2 x")]
            case 2:
                return [b"GETBIT", key, rng.choice([self.bit_offset(), b"4294967295"])]
            case 3:
                return [b"BITCOUNT", key, *span]
            case 4 | 5:
                return [b"BITPOS", key, self.word("0 0 0 1 1 1 2 x"), *span]
            case 6:
                return [b"BITOP", self.word("AND OR XOR NOT not NAND"), key, *self.keys()]
            case 7 | 8:
                name = self.word("BITFIELD BITFIELD BITFIELD BITFIELD_RO")
                return [name, key, *(word for _ in range(rng.randrange(5)) for word in self.field())]
            case 9:
                return [b"RENAMENX", key, self.key()]
            case 10:
                options = rng.choice([[], [], [b"REPLACE"], [b"REPLACE"], [b"DB", self.word("0 0 1")]])
                return [b"COPY", key, self.key(), *options]
            case 11 | 12:
                options = [word for option in rng.sample(lcs, rng.randrange(3)) for word in option]
                return [b"LCS", key, self.key(), *options]
        return [b"TOUCH", *self.keys()]

    def field(self) -> list[bytes]:
        kind = self.word("i1 u1 i5 u5 i8 u8 i16 u32 u63 i64" if self.rng.random() < 0.97 else "u64 i0 x8 i")
        offset = self.rng.choice([b"", b"", b"#"]) + self.bit_offset()
        number = self.rng.choice([self.integer(), b"%d" % self.rng.randint(-300, 300)])
        # Redis's own test for an overflow overflows at -2^63, and then saturates at the wrong end.
        number = number.replace(b"-9223372036854775808", b"-4611686018427387904")
        overflow = [b"OVERFLOW", self.word("WRAP SAT SAT FAIL FAIL fail WHAT")]
        return self.rng.choice(
            [
                [b"GET", kind, offset],
                [b"SET", kind, offset, number],
                [b"INCRBY", kind, offset, number],
                overflow,
            ]
        )

    def bit_offset(self) -> bytes:
        wrong = self.rng.random() < 0.05
        return self.word("-1 x 4294967296") if wrong else b"%d" % self.rng.randrange(70)

    def script(self) -> Command:
        rng, keys = self.rng, [self.key(), self.key()]
        if rng.random() < 0.4:
            called = [command for command in self.commands(rng.randint(1, 6)) if is_comparable(command)]
            body = rng.choice(CALLS)
            args = [word for command in called for word in (b"%d" % len(command), *command)]
        else:
            body, args = (
                rng.choice(SCRIPTS),
                [rng.choice([self.value(), *DOCUMENTS[:3]]), rng.choice(DOCUMENTS)],
            )
        name = hashlib.sha1(body).hexdigest().encode()
        count = b"2" if rng.random() < 0.97 else self.word("-1 99 x")
        match rng.randrange(20):
            case 0:
                return [b"SCRIPT", b"LOAD", body]
            case 1:
                return [b"SCRIPT", b"EXISTS", name, name.upper(), b"x"]
            case 2 if rng.random() < 0.1:
                return [
                    b"SCRIPT",
                    *rng.choice([[b"FLUSH"], [b"FLUSH", b"ASYNC"], [b"FLUSH", b"X"], [b"KILL"]]),
                ]
            case n if n < 7:
                return [
                    self.word("EVALSHA EVALSHA EVALSHA_RO"),
                    rng.choice([name, name.upper()]),
                    count,
                    *keys,
                    *args,
                ]
        return [self.word("EVAL EVAL EVAL EVAL EVAL_RO"), body, count, *keys, *args]

    def rare(self) -> Command:
        rng = self.rng
        return rng.choice(
            [
                [b"KEYS", rng.choice(PATTERNS)],
                [b"KEYS", rng.choice(PATTERNS)],
                [b"DBSIZE"],
                [b"RANDOMKEY"],
                [b"TIME"],
                [self.word("FLUSHDB FLUSHALL"), *self.options("SYNC ASYNC")],
                [
                    b"SCAN",
                    *rng.choice([[b"x"], [b"0", b"COUNT", b"0"], [b"0", b"COUNT", b"x"], [b"0", b"MATCH"]]),
                ],
                [b"PING", *rng.sample(TEXTS, rng.randrange(2))],
                [b"ECHO", self.value()],
                [b"SELECT", rng.choice([b"0", b"1", b"-1", b"x"])],
                [b"CLIENT", b"SETNAME", rng.choice([b"me", b"", b"two words"])],
                [b"CLIENT", b"GETNAME"],
                [b"AUTH", *rng.choice([[b"x"], [b"default", b"x"], [b"other", b"x"]])],
                [b"HELLO", *rng.choice([[b"1"], [b"x"], [b"3", b"WHAT"], [b"2", b"SETNAME", b"a b"]])],
                [b"CONFIG", b"GET", self.word("databases SAV? nothing")],
                [rng.choice([b"NOPE", b"no\r\npe", b"", b"n" * 200]), *rng.sample(TEXTS, rng.randrange(4))],
                [b"MULTI"],
            ]
        )

    def word(self, words: str) -> bytes:
        return self.rng.choice(words.split()).encode()

    def key(self) -> bytes:
        return self.rng.choice(KEYS)

    def keys(self) -> list[bytes]:
        return [self.key() for _ in range(self.rng.randint(1, 4))]

    def value(self) -> bytes:
        return self.rng.choice(self.rng.choice([INTEGERS, INTEGERS, NOT_INTEGERS, FRACTIONS, TEXTS, TEXTS]))

    def integer(self) -> bytes:
        return self.rng.choice(NOT_INTEGERS if self.rng.random() < 0.15 else INTEGERS)

    def fraction(self) -> bytes:
        number = self.rng.uniform(-10, 10) * 10 ** self.rng.randint(-18, 22)
        return self.rng.choice([self.rng.choice(FRACTIONS), repr(number).encode()])

    def index(self) -> bytes:
        # Redis overflows on an offset near 2^63, and so may crash.
        extremes = [
            b"536870913",
            b"4000000000000000000",
            b"-4000000000000000000",
            self.rng.choice(NOT_INTEGERS),
        ]
        return self.rng.choice(extremes) if self.rng.random() < 0.15 else b"%d" % self.rng.randint(-8, 12)

    def options(self, names: str) -> list[bytes]:
        words = []
        for _ in range(self.rng.choice([0, 0, 1, 1, 1, 2, 3])):
            name = self.word(names if self.rng.random() < 0.97 else "NX GET KEEPTTL PERSIST WHAT")
            words += [name, self.time(name)] if name in (b"EX", b"PX", b"EXAT", b"PXAT") else [name]
        return [word.lower() for word in words] if self.rng.random() < 0.2 else words

    def time(self, name: bytes) -> bytes:
        unit, is_absolute = 1000 if name.startswith(b"P") else 1, name.endswith(b"AT")
        if self.rng.random() < 0.15:
            overflowing = [] if is_absolute and unit > 1 else [b"9223372036854775807"]
            past = [b"0", b"-1", b"-9223372036854775808", b"1" if is_absolute else b"-5"]
            return self.rng.choice(NOT_INTEGERS[:4] + past + overflowing)
        if is_absolute:
            return b"%d" % (FAR_FUTURE * unit + self.rng.randrange(5) * max(unit // 4, 1))
        return b"%d" % (self.lifetimes.pop() * 1000 * unit)
