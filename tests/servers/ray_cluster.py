"""A Ray cluster of three nodes on loopback, in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

from oddflow.actors.ray_start import private_home

ROOT = Path(__file__).parents[2]


class RayCluster:
    """`with RayCluster() as cluster`; a driver needs its `address` and `environment`."""

    def __enter__(self):
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.address, self.environment, self.raylets = self._answer()
        return self

    def remove_node(self):
        """Kill the last node with all that runs on it."""
        print("remove", file=self._process.stdin, flush=True)
        self._answer()

    def _answer(self):
        return json.loads(next(line for line in self._process.stdout if line.startswith("[")))

    def __exit__(self, *error):
        self._process.communicate(timeout=60)


def _serve():
    with private_home() as home:
        os.environ["RAY_TMPDIR"] = str(home)
        from ray.cluster_utils import Cluster

        node = {"num_cpus": 1, "resources": {"TPU": 0}, "object_store_memory": 2**27}
        head = node | {"include_dashboard": False}
        cluster = Cluster(initialize_head=True, head_node_args=head)
        try:
            nodes = [cluster.head_node, cluster.add_node(**node), cluster.add_node(**node)]
            environment = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(home / ".ray/auth_token")}
            raylets = [node.all_processes["raylet"][0].process.pid for node in nodes]
            print(json.dumps([cluster.address, environment, raylets]), flush=True)
            for _ in sys.stdin:
                cluster.remove_node(nodes.pop(), allow_graceful=False)
                print("[]", flush=True)
        finally:
            cluster.shutdown()


if __name__ == "__main__":
    _serve()
