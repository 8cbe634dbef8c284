"""kube-apiserver and kubectl, unchanged."""

import json
import secrets
import subprocess
import unittest
from urllib.error import HTTPError

from nodes import NODES, Nodes, fetch, run, wait_for

DEFINITION = {
    "apiVersion": "apiextensions.k8s.io/v1",
    "kind": "CustomResourceDefinition",
    "metadata": {"name": "lamps.shop.example"},
    "spec": {
        "group": "shop.example",
        "scope": "Namespaced",
        "names": {"plural": "lamps", "kind": "Lamp"},
        "versions": [
            {
                "name": "v1",
                "served": True,
                "storage": True,
                "schema": {
                    "openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
                },
            }
        ],
    },
}
KINDS = {"configmaps": ("v1", "ConfigMap"), "lamps": ("shop.example/v1", "Lamp")}
NAMES = [f"item{number:02}" for number in range(24)]


class Kubernetes(unittest.TestCase):
    def setUp(self):
        self.nodes = nodes = self.enterContext(Nodes("--watch-progress-notify-interval=500ms"))
        nodes.start_all()
        path, port, token = nodes.path, nodes.free_port(), secrets.token_hex(16)
        run("openssl", "genrsa", "-out", f"{path}/accounts.key", "2048")
        (path / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        flags = {
            "etcd-servers": ",".join(nodes.urls),
            "etcd-compaction-interval": "5s",
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "secure-port": port,
            "cert-dir": path,
            "endpoint-reconciler-type": "none",
            "token-auth-file": path / "tokens.csv",
            "service-account-issuer": f"https://127.0.0.1:{port}",
            "service-account-key-file": path / "accounts.key",
            "service-account-signing-key-file": path / "accounts.key",
            # So that lists and watches of this kind reach the store, and of the other the cache.
            "watch-cache-sizes": "configmaps#0",
        }
        nodes.spawn("apiserver", "kube-apiserver", *(f"--{name}={value}" for name, value in flags.items()))
        self.command = [
            "kubectl",
            f"--server=https://127.0.0.1:{port}",
            f"--token={token}",
            "--namespace=shop",
        ]
        self.command += [
            f"--certificate-authority={path}/apiserver.crt",
            "--kubeconfig=/dev/null",
            f"--cache-dir={path}",
        ]
        wait_for(lambda: self.kubectl("get", "--raw=/readyz") == "ok")
        self.kubectl("create", "namespace", "shop")
        self.kubectl("create", "-f-", stdin=json.dumps(DEFINITION))
        wait_for(lambda: self.kubectl("get", "lamps", "-o=json"))

    def kubectl(self, *words, stdin=""):
        return run(*self.command, *words, stdin=stdin)

    def create(self, resource, names):
        version, kind = KINDS[resource]
        item = {"apiVersion": version, "kind": kind, "data": {"state": "new"}}
        items = [{**item, "metadata": {"name": name}} for name in names]
        self.kubectl("create", "-f-", stdin=json.dumps({"apiVersion": "v1", "kind": "List", "items": items}))

    # A call that was on its way to a dead node fails. Repeating either of these changes nothing more.
    def patch(self, resource, name):
        wait_for(
            lambda: self.kubectl("patch", resource, name, "--type=merge", '-p={"data":{"state":"used"}}')
        )

    def delete(self, resource, name):
        wait_for(lambda: [self.kubectl("delete", resource, name, "--wait=false", "--ignore-not-found")])

    def start_watch(self, resource):
        """Creates the first item, and has a watch see it."""
        self.create(resource, NAMES[:1])
        line = r'-o=jsonpath={.type} {.object.metadata.name} {.object.data.state}{"\n"}'
        command = [*self.command, "get", resource, "--watch", "--output-watch-events", line]
        self.watch = self.nodes.spawn(resource, *command, stderr=subprocess.DEVNULL)
        self.seen = []
        self.expect(resource, f"ADDED {NAMES[0]} new")

    def expect(self, resource, *events):
        """The watch must show just these events next."""
        self.seen += events

        def shown():
            return self.nodes.log(resource).splitlines()

        wait_for(lambda: len(shown()) >= len(self.seen) or self.watch.poll() is not None)
        self.assertEqual(shown(), self.seen)
        self.assertIsNone(self.watch.poll(), "the watch has ended")

    def await_compaction(self):
        """Until the revision after the latest has been compacted too."""
        url = f"{self.nodes.urls[0]}/v3/kv/range"
        revision = int(fetch(url, {"key": "AA=="})["header"]["revision"]) + 1

        def is_compacted():
            try:
                return not fetch(url, {"key": "AA==", "revision": revision})
            except HTTPError as refusal:
                return "compacted" in refusal.read().decode()

        wait_for(is_compacted)

    def test_objects_live_and_die_through_compactions_and_killed_leaders(self):
        for resource in KINDS:
            with self.subTest(resource):
                self.start_watch(resource)
                self.create(resource, NAMES[1:])
                self.expect(resource, *(f"ADDED {name} new" for name in NAMES[1:]))
                self.change_all(resource, self.patch, "MODIFIED")
                listed = self.kubectl(
                    "get", resource, "--chunk-size=5", "-o=jsonpath={.items[*].metadata.name}"
                )
                self.assertEqual(listed.split(), NAMES)
                self.change_all(resource, self.delete, "DELETED")

    def change_all(self, resource, change, event):
        self.await_compaction()
        # A watch that bypasses the cache asks for no notices of progress, so it resumes after its last event.
        # Were that compacted, it would end with `Expired`, as it does on etcd.
        change(resource, NAMES[0])
        self.expect(resource, f"{event} {NAMES[0]} used")
        killed = self.nodes.kill_leader()
        for name in NAMES[1:]:
            change(resource, name)
        self.nodes.start(killed)
        self.nodes.await_health()
        self.expect(resource, *(f"{event} {name} used" for name in NAMES[1:]))

    def test_notices_of_progress_let_a_quiet_watch_outlive_compaction_and_its_node(self):
        self.start_watch("lamps")
        self.await_compaction()
        for node in NODES:
            self.nodes.kill(node)
            self.nodes.start(node)
            self.nodes.await_health()
        self.patch("lamps", NAMES[0])
        self.expect("lamps", f"MODIFIED {NAMES[0]} used")
