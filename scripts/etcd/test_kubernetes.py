"""kube-apiserver and kubectl, unchanged."""

import json
import secrets
import subprocess
import unittest

from nodes import Nodes, fetch, run, wait_for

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
        self.nodes = nodes = self.enterContext(Nodes())
        nodes.start_all()
        path, port, token = nodes.path, nodes.free_port(), secrets.token_hex(16)
        run("openssl", "genrsa", "-out", f"{path}/accounts.key", "2048")
        (path / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        flags = {
            "etcd-servers": ",".join(nodes.urls),
            "etcd-compaction-interval": "2s",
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

    def kubectl(self, *words, stdin=""):
        return run(*self.command, *words, stdin=stdin)

    def disturb(self):
        """Waits for a compaction of all that has been written, and then kills the leader."""
        url = self.nodes.urls[0]
        revision = fetch(f"{url}/v3/kv/range", {"key": "AA=="})["header"]["revision"]

        def is_compacted():
            try:
                return not fetch(f"{url}/v3/kv/range", {"key": "AA==", "revision": revision})
            except OSError as error:
                return getattr(error, "code", None) == 400

        wait_for(is_compacted)
        return self.nodes.kill_leader()

    def test_objects_live_and_die_through_compactions_and_killed_leaders(self):
        self.kubectl("create", "namespace", "shop")
        self.kubectl("create", "-f-", stdin=json.dumps(DEFINITION))
        wait_for(lambda: self.kubectl("get", "lamps", "-o=json"))
        for resource, (version, kind) in KINDS.items():
            with self.subTest(resource):
                self.follow(resource, {"apiVersion": version, "kind": kind})

    def follow(self, resource, kind):
        def create(names):
            items = [{**kind, "metadata": {"name": name}, "data": {"state": "new"}} for name in names]
            self.kubectl(
                "create", "-f-", stdin=json.dumps({"apiVersion": "v1", "kind": "List", "items": items})
            )

        def events():
            return self.nodes.log(resource).splitlines()

        create(NAMES[:1])
        line = r'-o=jsonpath={.type} {.object.metadata.name} {.object.data.state}{"\n"}'
        watch = [*self.command, "get", resource, "--watch", "--output-watch-events", line]
        self.nodes.spawn(resource, *watch, stderr=subprocess.DEVNULL)
        wait_for(events)
        create(NAMES[1:])

        killed = self.disturb()
        for name in NAMES:
            # A call that was on its way to the dead node fails, and patching again changes nothing more.
            wait_for(
                lambda name=name: self.kubectl(
                    "patch", resource, name, "--type=merge", '-p={"data":{"state":"used"}}'
                )
            )
        listed = self.kubectl("get", resource, "--chunk-size=5", "-o=jsonpath={.items[*].metadata.name}")
        self.assertEqual(listed.split(), NAMES)
        self.nodes.start(killed)
        self.nodes.await_health()

        killed = self.disturb()
        for name in NAMES:
            wait_for(
                lambda name=name: [
                    self.kubectl("delete", resource, name, "--wait=false", "--ignore-not-found")
                ]
            )
        self.nodes.start(killed)
        self.nodes.await_health()
        stages = [("ADDED", "new"), ("MODIFIED", "used"), ("DELETED", "used")]
        expected = [f"{change} {name} {state}" for change, state in stages for name in NAMES]
        wait_for(lambda: len(events()) >= len(expected))
        self.assertEqual(events(), expected)
