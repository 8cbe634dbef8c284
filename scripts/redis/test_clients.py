"""Stock clients, unchanged, against the nodes whose ports are in LOGGOS_PORTS."""

import os
import subprocess
import time
import unittest
from concurrent.futures import ThreadPoolExecutor

import redis

PORTS = os.environ["LOGGOS_PORTS"].split()


def connect(node: int = 0, **settings: object) -> redis.Redis:
    return redis.Redis("127.0.0.1", int(PORTS[node % len(PORTS)]), **settings)


def tool(name: str, *args: str, stdin: bytes = b"") -> str:
    done = subprocess.run([name, "-p", PORTS[0], *args], input=stdin, capture_output=True, check=True)
    return (done.stdout + done.stderr).decode()


class Clients(unittest.TestCase):
    def setUp(self) -> None:
        self.assertTrue(connect().flushall())

    def test_redis_cli(self) -> None:
        self.assertEqual(tool("redis-cli", "set", "greeting", "hello"), "OK\n")
        self.assertEqual(tool("redis-cli", "-3", "mget", "greeting", "nothing"), "hello\n\n")
        self.assertEqual(
            tool("redis-cli", stdin=b"multi\nincr a\nincr b\nexec\n"), "OK\nQUEUED\nQUEUED\n1\n1\n"
        )
        lines = b"".join(b"SET key%03d %d\r\n" % (number, number) for number in range(500))
        self.assertIn("errors: 0, replies: 500", tool("redis-cli", "--pipe", stdin=lines))
        listed = tool("redis-cli", "--scan", "--pattern", "key*").split()
        self.assertEqual(listed, [f"key{number:03}" for number in range(500)])

    def test_redis_benchmark(self) -> None:
        for spread in [], ["-r", "1000"]:
            said = tool("redis-benchmark", "-t", "set,get,incr,mset", "-n", "2000", "--csv", *spread)
            names = [line.split(",")[0].strip('"') for line in said.splitlines()]
            self.assertEqual(names, ["test", "SET", "GET", "INCR", "MSET (10 keys)"])
        self.assertEqual(connect(1).get("counter:__rand_int__"), b"2000")

    def test_python_in_both_protocols(self) -> None:
        for protocol in 2, 3:
            client = connect(protocol, protocol=protocol, client_name="tester")
            self.assertEqual((client.ping(), client.info()["role"]), (True, "master"))
            self.assertEqual(client.config_get("appendonly"), {"appendonly": "yes"})
            self.assertEqual(client.command()["mset"]["step_count"], 2)
            self.assertTrue(client.mset({"a": 1, "b": b"\0\xff"}) and client.rename("b", "c"))
            self.assertEqual(client.mget("a", "b", "c"), [b"1", None, b"\0\xff"])
            self.assertEqual(sorted(client.scan_iter(count=1)), [b"a", b"c"])
            self.assertRaisesRegex(redis.ResponseError, "unknown command 'LPUSH'", client.lpush, "a", 1)

    def test_python_sees_a_key_expire(self) -> None:
        client = connect()
        self.assertTrue(client.set("brief", 1, px=50))
        time.sleep(0.06)
        self.assertEqual((client.get("brief"), client.ttl("brief")), (None, -2))

    def test_python_pipelines_keep_each_keys_order(self) -> None:
        for transaction in False, True:
            pipeline = connect().pipeline(transaction=transaction)
            for number in range(3000):
                pipeline.incr(f"{transaction}{number % 30}")
            self.assertEqual(pipeline.execute(), [number // 30 + 1 for number in range(3000)])

    def test_python_watch_loses_no_transfer(self) -> None:
        def transfer(pipeline: redis.client.Pipeline) -> None:
            left, right = (int(balance) for balance in pipeline.mget("left", "right"))
            self.assertEqual(left + right, 0)
            pipeline.multi()
            pipeline.set("left", left - 1).set("right", right + 1)

        connect().mset({"left": 0, "right": 0})
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda node: connect(node).transaction(transfer, "left", "right"), range(100)))
        self.assertEqual(connect().mget("left", "right"), [b"-100", b"100"])
