import hashlib
import http.server
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import linear_arrays, write_hdf5

from coil_tf import CoilError
from coil_tf.base.files import in_turn
from coil_tf.base.home import home
from coil_tf.logs import catalogue, download


class Handler(http.server.BaseHTTPRequestHandler):
    """Answers each request in the next way of `server.script`, and then properly."""

    def do_GET(self):
        server = self.server
        way, content = server.script.pop(0) if server.script else "whole", server.content
        server.requests.append((self.path, self.headers["Range"]))
        if isinstance(way, int):
            return self.send_error(way)
        if way == "reset":
            return None
        if way == "stall":
            return time.sleep(1)
        content = {"html": b"<html>Log in</html>", "other": server.other, "truncated": content[:5000]}.get(way, content)
        start = int(self.headers["Range"][6:-1]) if self.headers["Range"] and server.ranges else 0
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", len(content) - start)
        if server.ranges:
            self.send_header("Accept-Ranges", "bytes")
            self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.end_headers()
        for index in range(30 if way == "trickle" else 0):
            self.wfile.write(content[index : index + 1])
            time.sleep(0.05)
        self.wfile.write(content[start : len(content) // 2 if way == "half" else None])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    hopper = {"observation_size": 11, "low": [-1] * 3, "high": [1] * 3}
    server.content = Path(write_hdf5("a.h5", **linear_arrays(**hopper))).read_bytes()
    server.other = Path(write_hdf5("b.h5", **linear_arrays(episodes=5, **hopper))).read_bytes()
    server.script, server.requests, server.ranges = [], [], False
    server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}", lambda *_: None
    monkeypatch.setenv("COIL_TF_D4RL_MIRROR", server.url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "STALL_SECONDS", 0.5)
    monkeypatch.setattr(download, "PAUSES", (0.0,) * len(download.PAUSES))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def cached():
    return [path.name for path in home().rglob("*") if path.is_file()]


@pytest.mark.in_full
def test_the_two_commands_run_as_written(cli, server):
    converted = cli("convert", "d4rl", "hopper-medium")
    assert "differs from the published checksum" in converted.err and "Downloading" in converted.err
    trained = cli("train", "--n", "2", "--alpha", "0.85")
    assert "hopper-medium-v2, converted last" in trained.err and "episodes of Hopper-v4" in trained.out
    assert "Hopper-v2 is no longer available: using Hopper-v4" in trained.out
    result = cli.json("evaluate", "--episodes", "2")
    assert (result["env_id"], result["data_env_id"]) == ("Hopper-v4", "Hopper-v2")
    assert result["normalized_score"] == pytest.approx(100 * (result["mean_return"] + 20.272305) / 3254.572305)
    cli("convert", "d4rl", "hopper-medium")
    assert server.requests == [("/hopper_medium-v2.hdf5", None)]


@pytest.mark.parametrize("way", ["html", "truncated", 403, 404, "stall", "trickle"])
def test_a_bad_answer_is_refused_and_nothing_is_cached(cli, server, way):
    server.script = [way]
    message = cli.refuses("convert", "d4rl", "hopper-medium")
    assert server.url in message and "COIL_TF_D4RL_MIRROR" in message and "local file" in message
    assert cached() == []
    assert cli.json("convert", "d4rl", "hopper-medium")["episodes"] == 12


@pytest.mark.parametrize("way", [500, 503, 429, "reset", "half"])
def test_a_passing_fault_gets_three_more_tries(server, way):
    server.script = [way] * 7
    with pytest.raises(CoilError, match="cannot download"):
        download.fetch(catalogue.find("hopper-medium"))
    assert len(server.requests) == 4 and cached() == []
    assert download.fetch(catalogue.find("hopper-medium")).read_bytes() == server.content


def test_a_file_without_a_checksum_is_called_unverified(cli, server):
    assert "No current checksum is known for ant-medium-v2" in cli("convert", "d4rl", "ant-medium").err


@pytest.mark.parametrize("script", [["half"], ["half", *[503] * 4]])
def test_a_broken_download_goes_on_where_it_stopped(cli, server, script):
    server.ranges, server.script = True, list(script)
    if len(script) > 1:
        cli.refuses("convert", "d4rl", "hopper-medium")
    cli("convert", "d4rl", "hopper-medium")
    assert server.requests[-1][1] == f"bytes={len(server.content) // 2}-"
    assert (home() / "downloads" / "hopper_medium-v2.hdf5").read_bytes() == server.content


def test_a_command_waits_for_a_download_under_way_and_uses_it(server):
    entry, target = catalogue.find("hopper-medium"), home() / "downloads" / "hopper_medium-v2.hdf5"
    with ThreadPoolExecutor(1) as pool, in_turn(target):
        fetched = pool.submit(download.fetch, entry)
        time.sleep(0.3)
        assert not fetched.done()
        target.write_bytes(server.content)
    assert (fetched.result(), server.requests) == (target, [])


def test_parts_of_two_different_files_are_never_joined(cli, server):
    server.ranges, server.script = True, ["half", "other", "other"]
    assert cli.json("convert", "d4rl", "hopper-medium")["episodes"] == 5


@pytest.fixture
def entry(server, monkeypatch):
    """An entry whose two built-in addresses are both this server."""
    monkeypatch.setattr(catalogue, "ADDRESS", f"{server.url}/first")
    monkeypatch.setattr(catalogue, "FALLBACK_MIRROR", f"{server.url}/second")
    monkeypatch.delenv("COIL_TF_D4RL_MIRROR")
    return catalogue.Entry("x", "gym/x.hdf5", len(server.content), hashlib.sha256(server.content).hexdigest())


@pytest.mark.parametrize("way", [404, "other"])
def test_it_falls_back_to_the_second_address(server, entry, way):
    server.script = [way]
    assert download.fetch(entry).read_bytes() == server.content
    assert [path for path, _ in server.requests] == ["/first/gym/x.hdf5", "/second/x.hdf5"]


def test_a_built_in_address_must_match_the_checksum(server, entry):
    server.script = ["other", "other"]
    with pytest.raises(CoilError, match="wrong checksum"):
        download.fetch(entry)
    assert cached() == []


def test_d4rls_own_folder_comes_first(cli, server):
    Path("d4rl_dataset_dir").mkdir()
    Path("d4rl_dataset_dir/hopper_medium-v2.hdf5").write_bytes(server.other)
    assert cli.json("convert", "d4rl", "hopper-medium")["episodes"] == 5 and not server.requests
