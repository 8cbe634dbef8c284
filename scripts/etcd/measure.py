"""Puts a second and memory, beside etcd's, both under loadgen's gRPC client."""

import json
import statistics
from pathlib import Path

from nodes import Nodes, run

ROUNDS = 3


def peak_mebibytes(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def one_round(in_flight: int) -> dict[str, float]:
    with Nodes() as nodes:
        load = [f"{nodes.bin}/loadgen", "--target=etcd", "--json", f"--in-flight={in_flight}", "--warm-up=2s"]
        theirs = json.loads(run(*load))
        nodes.start_all()
        members = ",".join(f"n{node}={address}" for node, address in enumerate(nodes.addresses))
        ours = json.loads(run(*load, f"--cluster={members}"))
        return {
            "puts a second": ours["ops_per_sec"],
            "etcd's": theirs["ops_per_sec"],
            "times etcd's": ours["ops_per_sec"] / theirs["ops_per_sec"],
            "most MiB in any node": max(peak_mebibytes(process.pid) for process in nodes.processes.values()),
            "in any of etcd's": max(cost["peak_memory_bytes"] for cost in theirs["node_costs"]) / 2**20,
        }


def main() -> None:
    for in_flight in 64, 4096:
        rounds = [one_round(in_flight) for _ in range(ROUNDS)]
        for name in rounds[0]:
            figures = [figures[name] for figures in rounds]
            spread = f"{min(figures):,.2f} to {max(figures):,.2f}"
            print(f"{in_flight} in flight: {name}: {statistics.median(figures):,.2f} ({spread})", flush=True)


if __name__ == "__main__":
    main()
