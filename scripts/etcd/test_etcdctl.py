"""etcdctl, unchanged."""

import json
import signal
import subprocess
import time
import unittest

from nodes import Nodes, run, wait_for


class Etcdctl(unittest.TestCase):
    def setUp(self):
        self.nodes = self.enterContext(Nodes())
        self.nodes.start_all()
        self.command = ["env", "ETCDCTL_API=3", "etcdctl", f"--endpoints={','.join(self.nodes.addresses)}"]

    def ctl(self, *words, stdin=""):
        return run(*self.command, *words, stdin=stdin)

    def test_health_members_and_what_is_not_implemented(self):
        healths = json.loads(self.ctl("endpoint", "health", "--cluster", "-w", "json"))
        self.assertEqual(
            {it["endpoint"]: it["health"] for it in healths}, dict.fromkeys(self.nodes.urls, True)
        )
        self.assertEqual(self.ctl("endpoint", "status").count(", true, false,"), 1)
        self.assertEqual(self.ctl("member", "list").count("started"), 3)
        self.assertEqual(self.ctl("alarm", "list"), "")
        with self.assertRaises(subprocess.CalledProcessError) as refusal:
            self.ctl("user", "list")
        self.assertRegex(refusal.exception.stderr, "Unimplemented.*no users or roles")

    def test_a_watch_goes_on_through_a_killed_leader(self):
        self.nodes.spawn("watch", *self.command, "watch", "--prefix", "--rev=1", "k")
        for number in range(9):
            self.ctl("put", f"k{number}", str(number))
            if number % 3 == 1:
                self.nodes.start(self.nodes.kill_leader())
                self.nodes.await_health()
        expected = [word for number in range(9) for word in ("PUT", f"k{number}", str(number))]
        wait_for(lambda: "k8\n8\n" in self.nodes.log("watch"))
        self.assertEqual([line for line in self.nodes.log("watch").splitlines() if line[0] != "{"], expected)

    def test_a_lock_and_an_election_pass_from_one_holder_to_the_next(self):
        for name, words in ("lock", []), ("elect", ["me"]):
            with self.subTest(name):
                first = self.nodes.spawn(f"{name}1", *self.command, name, name, *words)
                wait_for(lambda name=name: f"{name}/" in self.nodes.log(f"{name}1"))
                self.nodes.spawn(f"{name}2", *self.command, name, name, *words)
                wait_for(lambda name=name: self.ctl("get", "--prefix", "--keys-only", name).count("/") == 2)
                self.nodes.start(self.nodes.kill_leader())
                self.nodes.await_health()
                time.sleep(1)
                self.assertNotIn(f"{name}/", self.nodes.log(f"{name}2"))
                first.send_signal(signal.SIGTERM)
                wait_for(lambda name=name: f"{name}/" in self.nodes.log(f"{name}2"))
