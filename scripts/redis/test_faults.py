"""Stock libraries, unchanged, on clusters that lose nodes. docs/testing.md explains the names."""

import multiprocessing
import os
import socket
import threading
import time
import unittest
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import redis
from django.conf import settings
from django_redis.cache import RedisCache
from limits import RateLimitItemPerHour, storage, strategies

from cluster import NODES, Cluster, wait_for

settings.configure()
STORE = f"--store={os.environ.get('STORE', 'memory')}"


def connect(cluster, node, **options):
    return redis.Redis("127.0.0.1", cluster.ports[node], **options)


def others(node):
    return [other for other in NODES if other != node]


def django_cache(port):
    return RedisCache(f"redis://127.0.0.1:{port}", {})


def increment_often(port):
    cache = django_cache(port)
    return [cache.incr("visits") for _ in range(200)]


@contextmanager
def leader_killed_midway(kills, progress, total):
    """A cluster, and the nodes for clients. If it `kills`, its leader dies once a quarter is done."""
    with Cluster(STORE, "--leaders=spread") as cluster:
        if not kills:
            yield cluster, list(NODES)
            return
        leader = cluster.leader()

        def strike():
            client = connect(cluster, others(leader)[0])
            wait_for(lambda: int(client.get(progress) or 0) >= total // 4)
            cluster.kill(leader)
            return int(client.get(progress))

        with ThreadPoolExecutor(1) as pool:
            struck = pool.submit(strike)
            yield cluster, others(leader)
            assert struck.result() < total, "the run was over before the leader died"


class Libraries(unittest.TestCase):
    def test_r1_django_loses_no_increment(self):
        for kills in False, True:
            with (
                self.subTest(kills=kills),
                leader_killed_midway(kills, ":1:visits", 1600) as (cluster, nodes),
            ):
                ports = [cluster.ports[nodes[worker % len(nodes)]] for worker in range(8)]
                django_cache(ports[0]).set("visits", 0)
                with ProcessPoolExecutor(8, multiprocessing.get_context("spawn")) as pool:
                    sums = [count for counts in pool.map(increment_often, ports) for count in counts]
                self.assertEqual(sorted(sums), list(range(1, 1601)))
                self.assertEqual(django_cache(ports[1]).get("visits"), 1600)

    def test_r2_a_lock_excludes_and_is_extended_and_released(self):
        def work(client):
            for _ in range(40):
                with client.lock("lock", timeout=100, sleep=0.002, blocking_timeout=60) as lock:
                    count = int(client.get("count") or 0)
                    self.assertTrue(lock.extend(200))
                    self.assertGreater(client.ttl("lock"), 200)
                    client.set("count", count + 1)

        for kills in False, True:
            with self.subTest(kills=kills), leader_killed_midway(kills, "count", 160) as (cluster, nodes):
                clients = [connect(cluster, nodes[worker % len(nodes)]) for worker in range(4)]
                with ThreadPoolExecutor(4) as pool:
                    list(pool.map(work, clients))
                self.assertEqual(clients[0].mget("count", "lock"), [b"160", None])

    def test_r2_a_fixed_window_lets_just_so_many_through(self):
        limit = RateLimitItemPerHour(500)

        def work(port):
            window = strategies.FixedWindowRateLimiter(
                storage.storage_from_string(f"redis://127.0.0.1:{port}")
            )
            return sum(window.hit(limit, "ann") for _ in range(100))

        key = f"LIMITS:{limit.key_for('ann')}"
        for kills in False, True:
            with self.subTest(kills=kills), leader_killed_midway(kills, key, 800) as (cluster, nodes):
                with ThreadPoolExecutor(8) as pool:
                    ports = [cluster.ports[nodes[worker % len(nodes)]] for worker in range(8)]
                    self.assertEqual(sum(pool.map(work, ports)), 500)
                client = connect(cluster, nodes[0])
                self.assertEqual(client.get(key), b"800")
                self.assertIn(client.ttl(key), range(3400, 3601))

    def test_r3_a_scan_goes_on_at_any_node_and_after_all_have_restarted(self):
        with Cluster(STORE) as cluster:
            keys = [b"key%03d" % number for number in range(300)]
            connect(cluster, 0).mset(dict.fromkeys(keys, 1))
            cursor, seen = 0, []
            for page in range(len(keys)):
                if page == 10:
                    for act in cluster.kill, cluster.start:
                        for node in NODES:
                            act(node)
                    cluster.wait_until_healthy()
                client = connect(cluster, page % 3)
                # As after a reply that was lost.
                client.scan(cursor, count=10)
                cursor, found = client.scan(cursor, count=10)
                seen += found
                client.delete(found[-1])
                if cursor == 0:
                    break
            self.assertEqual(seen, keys)

    def test_r4_a_write_that_commits_was_not_said_not_to_have_happened(self):
        def write(cluster, node, key):
            try:
                return str(connect(cluster, node, socket_timeout=5).incr(key))
            except redis.ResponseError as error:
                return str(error)

        with Cluster(STORE, "--leaders=spread") as cluster, ThreadPoolExecutor(24) as pool:
            keys = [f"key{number}" for number in range(24)]
            cluster.pause(1, 2)
            replies = pool.map(lambda key: write(cluster, 0, key), keys)
            time.sleep(6)
            cluster.resume(1, 2)
            replies = list(replies)
            cluster.wait_until_healthy()
            for reply, value in zip(replies, connect(cluster, 1).mget(keys), strict=True):
                possible = {"TRYAGAIN": [None], "UNKNOWN": [None, b"1"], "1": [b"1"]}
                # redis-py takes the code off an error that it has a class for.
                code = "TRYAGAIN" if reply.startswith("did not happen") else reply.split()[0]
                self.assertIn(value, possible[code], reply)

    def test_r4_a_command_whose_client_has_gone_is_not_proposed(self):
        def abandon(command):
            with socket.create_connection(("127.0.0.1", cluster.ports[0])) as connection:
                connection.sendall(command + b"\r\n")

        def is_alone():
            return client.info("clients")["connected_clients"] == 1

        commands = [b"SET a 1", b"MSET b 1 c 1", b"SETBIT d 1 1"]
        with Cluster(STORE) as cluster:
            client = connect(cluster, 0, single_connection_client=True)
            # They wait in the kernel, for a node that stands still.
            cluster.pause(0)
            for command in commands:
                abandon(command)
            time.sleep(1)
            cluster.resume(0)
            cluster.wait_until_healthy()
            wait_for(is_alone)
            self.assertEqual(client.keys(), [])

            # They wait in the node, for a majority.
            for node in 1, 2:
                cluster.kill(node)
            wait_for(lambda: not any(cluster.leaders()))
            for command in commands:
                abandon(command)
            time.sleep(1)
            for node in 1, 2:
                cluster.start(node)
            cluster.wait_until_healthy()
            wait_for(is_alone)
            self.assertEqual(client.keys(), [])

    def test_r5_with_strict_order_nobody_sees_the_flag_before_the_data(self):
        def write():
            client = connect(cluster, 0)
            for number in range(1, 501):
                client.pipeline(transaction=False).set("data", number).set("flag", number).execute()
            done.set()

        def read(node):
            client, flags = connect(cluster, node), set()
            while not done.is_set():
                flag, data = client.pipeline(transaction=False).get("flag").get("data").execute()
                self.assertGreaterEqual(int(data or 0), int(flag or 0))
                flags.add(flag)
            return len(flags)

        done = threading.Event()
        with (
            Cluster(STORE, "--resp-order=strict", "--leaders=spread") as cluster,
            ThreadPoolExecutor(4) as pool,
        ):
            readers = [pool.submit(read, node) for node in NODES]
            try:
                write()
            finally:
                done.set()
            self.assertGreater(sum(reader.result() for reader in readers), 10)
