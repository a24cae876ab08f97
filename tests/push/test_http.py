import base64
import errno
import gzip
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from influxdb_client import InfluxDBClient, Point
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException
from pydantic import ValidationError

from oddflow.connectors.http import endpoints, server
from oddflow.errors import RunError
from oddflow.records.times import SECOND
from tests.needs import wait_until
from tests.push.helpers import http_in, opened, post, rest, take, triples

GZIP = {"Content-Encoding": "gzip"}


@pytest.fixture
def source(tmp_path):
    with opened(http_in(max_body=10_000), tmp_path) as source:
        yield source


def connect(source, sent=b""):
    connection = socket.create_connection(("127.0.0.1", source.settings.port), timeout=30)
    connection.sendall(sent)
    return connection


@pytest.mark.parametrize(("precision", "unit"), [("s", SECOND), ("ms", 10**6), ("us", 1000), ("ns", 1)])
def test_influxdb_client_writes(tmp_path, precision, unit):
    point = (
        Point("a m").tag("id", "x, y=z").field("t", 1.5).field("n", 2).field("on", True).field("s", "a\nb")
    )
    point.time(1_700_000_000 * SECOND // unit, precision)
    with opened(http_in(token="secret"), tmp_path) as source:
        url = f"http://127.0.0.1:{source.settings.port}"
        with InfluxDBClient(url, token="secret", org="o", enable_gzip=unit > 1000) as client:
            assert client.ping()
            client.write_api(SYNCHRONOUS).write("b", record=point)
        with InfluxDBClient(url, token="wrong", org="o") as client, pytest.raises(ApiException, match="401"):
            client.write_api(SYNCHRONOUS).write("b", record=point)
        readings = rest(source)
    assert triples(readings) == [("x, y=z", "n", 2), ("x, y=z", "on", 1), ("x, y=z", "t", 1.5)]
    assert set(readings["time"]) == {1_700_000_000 * SECOND}


def test_requests_as_telegraf_sends_them(source):
    port = source.settings.port
    assert post(port, "q=CREATE+DATABASE+%22telegraf%22", "/query").status == 200
    assert post(port, "", "/query?q=SELECT+1", method="GET").status == 400
    members = iter([gzip.compress(b"m,s=a v=1\nm,s=b"), gzip.compress(b" v=2\n")])
    assert post(port, members, "/write?db=telegraf", GZIP).status == 204
    assert triples(rest(source)) == [("a", "v", 1), ("b", "v", 2)]


def test_a_client_that_expects_100_continue_gets_it(source):
    head = b"POST /write HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\nExpect: 100-continue\r\n\r\n"
    with connect(source, head) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        connection.sendall(b"m,s=a v=1")
        assert connection.recv(1000).startswith(b"HTTP/1.1 204")


def test_refusals_store_nothing(source):
    port, line = source.settings.port, b"m,s=a v=1\n"
    assert post(port, line * 1001).status == 413
    assert post(port, iter([line * 600] * 2)).status == 413
    assert post(port, gzip.compress(line * 100_000), headers=GZIP).status == 413
    assert post(port, gzip.compress(line)[:-6], headers=GZIP).status == 400
    assert post(port, line, headers=GZIP).status == 400
    assert post(port, line, headers={"Content-Encoding": "br"}).status == 415
    assert post(port, line, "/write?precision=years").status == 400
    assert post(port, "time,value\n1,2").status == 400
    assert post(port, line, "/elsewhere").status == 404
    assert post(port, line, method="PUT").status == 405
    assert post(port, line, headers={"Origin": "https://example.com"}).status == 403
    connect(source, b"POST /write HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\n" + line).close()
    assert post(port, "m,s=b v=2").status == 204
    assert triples(rest(source)) == [("b", "v", 2)]


def test_every_way_to_give_the_token(tmp_path):
    with opened(http_in(token="se:cret"), tmp_path) as source:

        def status(header, path="/write"):
            return post(source.settings.port, "m v=1", path, {"Authorization": header}).status

        basic = "Basic " + base64.b64encode(b"me:se:cret").decode()
        assert {status(text) for text in ["Token se:cret", "Bearer se:cret", "Token me:se:cret", basic]} == {
            204
        }
        assert status("", "/write?u=me&p=se:cret") == 204
        assert {status(text) for text in ["", "Token se", "Token cret", "Basic %%%", "Token é"]} == {401}
        assert status("", "/query?q=CREATE") == 401


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "example.com"])
def test_a_token_is_required_off_loopback(host):
    with pytest.raises(ValidationError, match="`token` is required"):
        http_in(host=host)


def test_a_taken_port_is_explained(source, tmp_path):
    with (
        pytest.raises(RunError, match=r"cannot listen on .* in use"),
        opened(source.settings, tmp_path / "other"),
    ):
        pass


def test_slow_clients_time_out(source, monkeypatch):
    monkeypatch.setattr(server, "IDLE_SECONDS", 0.2)
    monkeypatch.setattr(endpoints, "BODY_SECONDS", 0.2)
    with connect(source, b"POST /wri") as connection:
        assert connection.recv(100) == b""
    with connect(source, b"POST /write HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nm") as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 503")


def test_idle_connections_make_way(source, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    with connect(source) as oldest, connect(source):
        assert post(source.settings.port, "m v=1").status == 204
        assert oldest.recv(1) == b""


def test_too_much_at_once_gets_503(source):
    head = b"POST /write HTTP/1.1\r\nHost: x\r\nContent-Length: 10000\r\n\r\n"
    slow = [connect(source, head + b"#" * 9999) for _ in range(endpoints.BODIES_IN_MEMORY)]
    wait_until(lambda: post(source.settings.port, "#" * 100).status == 503)
    for connection in slow:
        connection.close()
    wait_until(lambda: post(source.settings.port, "#" * 10_000).status == 204)


def test_a_full_spool_gets_503_until_a_checkpoint(tmp_path):
    with opened(http_in(spool_size="64KiB"), tmp_path) as source:
        port, body = source.settings.port, "m,s=a v=1\n" * 1000
        replies = [post(port, body) for _ in range(9)]
        assert [reply.status for reply in replies] == [204] * 7 + [503] * 2
        assert replies[-1].getheader("Retry-After").isdecimal()
        assert take(source, 7000).height == 7000
        source.committed(source.snapshot().memory)
        assert post(port, body).status == 204
        assert rest(source).height == 1000


def test_a_full_disk_gets_503_and_what_was_taken_is_given(source, monkeypatch):
    def write_half(file, data, at, write=os.pwrite):
        write(file, data[: len(data) // 2], at)
        raise OSError(errno.ENOSPC, "No space left on device")

    port = source.settings.port
    post(port, "m,s=a v=1")
    with monkeypatch.context() as disk:
        disk.setattr(os, "pwrite", write_half)
        assert post(port, "m,s=a v=2").status == 503
        assert take(source, 1)["value"].to_list() == [1]
    assert post(port, "m,s=a v=3").status == 204
    assert rest(source)["value"].to_list() == [3]


def test_requests_are_synced_before_their_reply_and_share_syncs(source, monkeypatch):
    synced = []

    def slow_sync(file):
        content = b"".join(path.read_bytes() for path in source.folder.glob("spool/*"))
        time.sleep(0.2)
        synced.append(content)

    def send(number):
        line = f"m,s=s{number} v=1".encode()
        return post(source.settings.port, line).status == 204 and line in synced[-1]

    monkeypatch.setattr(os, "fsync", slow_sync)
    with ThreadPoolExecutor(20) as pool:
        assert all(pool.map(send, range(20)))
    assert len(synced) < 15
