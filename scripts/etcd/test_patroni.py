"""Patroni and PostgreSQL, unchanged."""

import json
import os
import shutil
import signal
import time
import unittest
from contextlib import suppress
from pathlib import Path

from nodes import Nodes, fetch, run, wait_for

POSTGRES = max(Path("/usr/lib/postgresql").glob("*/bin"))
TTL = 20
# PostgreSQL refuses to run as root.
AS_USER = {"user": "postgres", "group": "postgres", "extra_groups": []} if os.geteuid() == 0 else {}


class Member:
    def __init__(self, nodes, name):
        self.port, api = nodes.free_port(), f"127.0.0.1:{nodes.free_port()}"
        self.url, self.home = f"http://{api}", nodes.path / name
        self.home.mkdir()
        if AS_USER:
            nodes.path.chmod(0o711)
            shutil.chown(self.home, "postgres")
        address = f"127.0.0.1:{self.port}"
        settings = {
            "scope": "shop",
            "name": name,
            "restapi": {"listen": api, "connect_address": api},
            "etcd3": {"hosts": nodes.addresses},
            "watchdog": {"mode": "off"},
            "bootstrap": {
                "dcs": {"ttl": TTL, "loop_wait": 2, "retry_timeout": 6},
                "initdb": [{"auth": "trust"}, {"locale": "C"}, "no-sync"],
            },
            "postgresql": {
                "listen": address,
                "connect_address": address,
                "data_dir": f"{self.home}/data",
                "bin_dir": str(POSTGRES),
                "pgpass": f"{self.home}/pgpass",
                "authentication": {
                    "superuser": {"username": "postgres"},
                    "replication": {"username": "postgres"},
                },
                "parameters": {"unix_socket_directories": str(self.home)},
            },
        }
        (self.home / "patroni.yml").write_text(json.dumps(settings))
        # The server leaves Patroni's process group.
        nodes.callback(self.kill_server)
        place = {"cwd": self.home, "env": {"PATH": "/usr/bin:/bin"}}
        self.patroni = nodes.spawn(name, shutil.which("patroni"), "patroni.yml", **place, **AS_USER)

    def state(self):
        return fetch(f"{self.url}/patroni")

    def is_primary(self):
        return self.state()["role"] in ("master", "primary")

    def sql(self, statement):
        return run(
            f"{POSTGRES}/psql", "-XAt", "-h127.0.0.1", f"-p{self.port}", "-Upostgres", "-c", statement
        ).strip()

    def kill_server(self):
        with suppress(FileNotFoundError, ProcessLookupError):
            file = self.home / "data/postmaster.pid"
            os.kill(int(file.read_text().split()[0]), signal.SIGQUIT)
            wait_for(lambda: not file.exists())


class Patroni(unittest.TestCase):
    def test_the_primary_outlives_the_stores_leader_and_is_replaced_when_it_dies(self):
        nodes = self.enterContext(Nodes())
        nodes.start_all()
        first = Member(nodes, "first")
        wait_for(lambda: first.is_primary() and first.sql("create table lamps as select 7 as count"))
        second = Member(nodes, "second")
        wait_for(lambda: second.sql("table lamps") == "7")
        before = first.state()

        killed, end = nodes.kill_leader(), time.monotonic() + TTL + 5
        while time.monotonic() < end:
            self.assertEqual((first.is_primary(), second.is_primary()), (True, False))
            time.sleep(0.5)
        for field in "timeline", "postmaster_start_time":
            self.assertEqual(first.state()[field], before[field])
        self.assertNotIn("demot", nodes.log("first"))

        nodes.start(killed)
        first.patroni.kill()
        first.kill_server()
        wait_for(second.is_primary)
        self.assertEqual(wait_for(lambda: second.sql("update lamps set count = count + 1")), "UPDATE 1")
        self.assertEqual(second.sql("table lamps"), "8")
