"""Runs the shipped flow in a real Node-RED, on request."""

import json
import os
import shutil
import subprocess
import urllib.error
import urllib.request

import pytest

from tests.launch import ROOT, Oddflow
from tests.needs import free_port


@pytest.mark.skipif(
    "ODDFLOW_NODE_RED" not in os.environ, reason="set ODDFLOW_NODE_RED to the node-red program"
)
def test_node_red_sends_readings_and_receives_incidents(tmp_path, monkeypatch):
    monkeypatch.setenv("ODDFLOW_TOKEN", "secret")
    shutil.copytree(ROOT / "deploy/node-red", tmp_path, dirs_exist_ok=True)
    own_port, port, log = free_port(), free_port(), tmp_path / "node-red.log"
    settings = {
        "uiHost": "127.0.0.1",
        "uiPort": own_port,
        "httpAdminRoot": False,
        "telemetry": {"enabled": False, "updateNotification": False},
        "externalModules": {"autoInstall": False, "palette": {"allowInstall": False}},
    }
    (tmp_path / "settings.js").write_text(f"module.exports = {json.dumps(settings)}")
    env = {
        "ODDFLOW_URL": f"http://127.0.0.1:{port}",
        "NODE_RED_URL": f"http://127.0.0.1:{own_port}",
        "HTTP_PORT": str(port),
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    command = [
        os.environ["ODDFLOW_NODE_RED"],
        "--no-telemetry",
        "-u",
        tmp_path,
        "-s",
        tmp_path / "settings.js",
        "flows.json",
    ]
    with Oddflow("run", tmp_path / "flow.yaml", "--local", env=env) as process, log.open("w") as output:
        process.until(lambda: process.status().get("status") == "running", "the start")
        node_red = subprocess.Popen(command, env=os.environ | env, stdout=output, stderr=output)
        try:
            process.until(lambda: "state: 'open'" in log.read_text(), "an incident in Node-RED")
            with pytest.raises(urllib.error.HTTPError, match="401"):
                opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                opener.open(f"{env['NODE_RED_URL']}/oddflow/incidents", b"[]", timeout=30)
        finally:
            node_red.kill()
            node_red.wait()
    assert "sensor: 'boiler-1'" in log.read_text()
    assert "[error]" not in log.read_text()
