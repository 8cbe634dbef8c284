"""Measures what scripts and strict order cost, and how long a bad script delays other clients."""

import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from cluster import Cluster
from wire import Connection

ROUNDS = 3
COUNT = "return redis.call('incr', KEYS[1])"
MISBEHAVING = {
    "nothing wrong": b"for _ = 1, 1e3 do end",
    "an endless loop": b"while true do end",
    "an endless pattern": b"string.rep('a', 1e5):find('.-.-.-.-b')",
    "endless calls": b"while true do redis.call('get', KEYS[1]) end",
    "endless allocation": b"local t = {} while true do t = {t} end",
    "os": b"os.execute('true')",
    "bytecode": b"assert(loadstring('\\27LuaQ'))()",
}


def rate(port: int, calls: int, pipeline: int, *command: str) -> float:
    """The calls a second from 32 connections."""
    flags = f"-p {port} -c 32 -r 100000 --csv -n {calls} -P {pipeline}".split()
    said = subprocess.run(["redis-benchmark", *flags, *command], capture_output=True, text=True, check=True)
    return float(said.stdout.splitlines()[1].split('","')[1])


def longest_delay(cluster: Cluster, misbehaviour: bytes) -> float:
    """The milliseconds of the slowest call on a key, while a script on that key keeps misbehaving."""
    end = time.monotonic() + 3

    def slowest(node: int, *command: bytes) -> float:
        connection, longest = Connection(cluster.ports[node]), 0.0
        while (start := time.monotonic()) < end:
            connection.call(*command)
            longest = max(longest, time.monotonic() - start)
        return longest * 1000

    with ThreadPoolExecutor(4) as pool:
        pool.submit(slowest, 0, b"EVAL", b"redis.call('incr', KEYS[1]) " + misbehaviour, b"1", b"k")
        script = [b"EVAL", COUNT.encode(), b"1", b"k"]
        others = [
            pool.submit(slowest, 0, b"INCR", b"k"),
            *(pool.submit(slowest, node, *script) for node in (0, 1)),
        ]
        return max(other.result() for other in others)


def show(name: str, figures: list[float]) -> None:
    print(
        f"{name}: {statistics.median(figures):,.0f} ({min(figures):,.0f} to {max(figures):,.0f})", flush=True
    )


def main() -> None:
    put = ("set", "key:__rand_int__", "x" * 128)
    for order in "per-key", "strict":
        with Cluster(f"--resp-order={order}") as cluster:
            for pipeline, calls in (1, 100_000), (128, 200_000 if order == "strict" else 2_000_000):
                rates = [rate(cluster.ports[0], calls, pipeline, *put) for _ in range(ROUNDS)]
                show(f"SETs a second, {order}, pipelines of {pipeline}", rates)
    with Cluster() as cluster:
        for name, key in ("many keys", "count:__rand_int__"), ("one key", "count"):
            rates = [rate(cluster.ports[0], 6000, 1, "eval", COUNT, "1", key) for _ in range(ROUNDS)]
            show(f"scripts a second, on {name}", rates)
        for name, script in MISBEHAVING.items():
            show(
                f"ms for the slowest other call, beside {name}",
                [longest_delay(cluster, script) for _ in range(ROUNDS)],
            )


if __name__ == "__main__":
    main()
