"""Fetching a D4RL file: resumed, verified, and bounded in time."""

import hashlib
import http.client
import json
import logging
import os
import ssl
import time
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any

import h5py

from coil_tf.base.errors import CoilError
from coil_tf.base.files import in_turn, write_json, writing
from coil_tf.base.home import home
from coil_tf.base.terminal import transfer_progress
from coil_tf.logs import catalogue

logger = logging.getLogger(__name__)

MIRROR_VARIABLE = "COIL_TF_D4RL_MIRROR"
STALL_SECONDS = 15.0
LEAST_BYTES_BEFORE_STALL = 2**15
MOST_ATTEMPTS = 20
PAUSES = (1.0, 2.0, 4.0)  # seconds before each new try, after a passing fault that brought no progress
LARGEST_FILE = 2**32


class TransferError(Exception):
    """This address did not give the file."""


def fetch(entry: catalogue.Entry) -> Path:
    """The entry's file: from D4RL's own folder or ours if it is there, else downloaded."""
    d4rl_folder = Path(os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets").expanduser()
    target = home() / "downloads" / entry.file_name
    for local in (d4rl_folder / entry.file_name, target):
        if local.is_file() and _is_whole(local):
            return local
    mirror = os.environ.get(MIRROR_VARIABLE, "").rstrip("/")
    if mirror and not mirror.startswith(("http://", "https://", "file://")):
        raise CoilError(
            f"{MIRROR_VARIABLE} is {mirror!r}; set it to a URL that starts with http://, https:// or file://"
        )
    built_in = [f"{catalogue.ADDRESS}/{entry.path}", f"{catalogue.FALLBACK_MIRROR}/{entry.file_name}"]
    failures = []
    with in_turn(target):
        if target.is_file() and _is_whole(target):  # another process fetched it meanwhile
            return target
        for url in [f"{mirror}/{entry.file_name}"] if mirror else built_in:
            try:
                _Transfer(url, target).run(entry, trusted=bool(mirror))
                return target
            except TransferError as error:
                failures.append(f"{url} {error}")
    raise CoilError(
        f"cannot download {entry.name}: {'; '.join(failures)}. Pass a local file (coil-tf convert d4rl "
        f"path/to/{entry.file_name}), or set {MIRROR_VARIABLE} to the URL of a folder that holds it"
    )


def _is_whole(path: Path) -> bool:
    """HDF5 records its own length, so opening a file shows whether all of it is there."""
    try:
        with h5py.File(path, "r") as file:
            return "observations" in file and "actions" in file
    except (OSError, RuntimeError):
        return False


class _Transfer:
    """One address. The part fetched so far outlives the command only if that server can continue it."""

    def __init__(self, url: str, target: Path) -> None:
        self.url, self.target = url, target
        self.part = target.with_name(f".{hashlib.sha256(url.encode()).hexdigest()[:16]}.part")
        self.receipt = self.part.with_suffix(".json")

    def run(self, entry: catalogue.Entry, trusted: bool) -> None:
        pauses = iter(PAUSES)
        for attempts_left in reversed(range(MOST_ATTEMPTS)):
            before = self._size()
            try:
                self._request()
                break
            except (OSError, ValueError, http.client.HTTPException) as error:
                if not self.receipt.exists():
                    self._discard()
                if not attempts_left or isinstance(error, TimeoutError):
                    raise TransferError(_cause(error)) from error
                if self._size() > before:
                    pauses = iter(PAUSES)
                elif _may_pass(error) and (pause := next(pauses, None)) is not None:
                    logger.info("%s %s; trying again in %g s.", self.url, _cause(error), pause)
                    time.sleep(pause)
                else:
                    raise TransferError(_cause(error)) from error
        try:
            self._verify(entry, trusted)
            self.part.replace(self.target)
        finally:
            self._discard()

    def _request(self) -> None:
        have = self._size() if self.receipt.exists() else 0
        request = urllib.request.Request(self.url, headers={"Range": f"bytes={have}-"} if have else {})
        try:
            response = urllib.request.urlopen(request, timeout=STALL_SECONDS)
        except urllib.error.HTTPError as error:
            error.close()
            if have and error.code == 416:  # the part is complete, or longer than the file now is
                self._discard()
                return self._request()
            raise
        with response:
            headers, continued = response.headers, response.status == 206
            length = headers.get("Content-Range", "").rsplit("/")[-1] if continued else headers["Content-Length"]
            identity = {"length": length, "stamp": headers["ETag"] or headers["Last-Modified"]}
            if have and continued and json.loads(self.receipt.read_bytes()) != identity:
                self._discard()
                return self._request()
            if continued or headers["Accept-Ranges"] == "bytes":
                write_json(self.receipt, identity)
            self._receive(response, have if continued else 0, int(length) if length else None)

    def _receive(self, response: Any, done: int, total: int | None) -> None:
        with writing(self.target):
            file = self.part.open("ab" if done else "wb")
        checked_at, checked_size = time.monotonic(), done
        with file, transfer_progress(self.target.name, total) as show:
            while chunk := response.read1(2**20):
                with writing(self.target):
                    done += file.write(chunk)
                    file.flush()
                show(done)
                if done > LARGEST_FILE:
                    self.receipt.unlink(missing_ok=True)
                    raise ValueError("it sends more than any D4RL file holds")
                if done - checked_size >= LEAST_BYTES_BEFORE_STALL:
                    checked_at, checked_size = time.monotonic(), done
                elif time.monotonic() - checked_at > STALL_SECONDS:
                    raise TimeoutError
        if total is not None and done < total:
            raise ConnectionError(f"it sent {done:,} of {total:,} bytes")

    def _verify(self, entry: catalogue.Entry, trusted: bool) -> None:
        if not _is_whole(self.part):
            raise TransferError("sent something that is not a whole D4RL file")
        if entry.sha256 is None:
            logger.warning("No current checksum is known for %s. The file is whole, but not verified.", entry.name)
            return
        with self.part.open("rb") as file:
            if entry.sha256 == hashlib.file_digest(file, "sha256").hexdigest():
                return
        if not trusted:
            raise TransferError("sent a file with the wrong checksum")
        logger.warning("%s differs from the published checksum. It is whole, and is used as it is.", self.url)

    def _size(self) -> int:
        return self.part.stat().st_size if self.part.exists() else 0

    def _discard(self) -> None:
        self.part.unlink(missing_ok=True)
        self.receipt.unlink(missing_ok=True)


def _may_pass(error: Exception) -> bool:
    """A busy server or a dropped connection, as against a missing file or no network."""
    if isinstance(error, urllib.error.HTTPError):
        return error.code >= 500 or error.code in (408, 429)
    reason = error.reason if isinstance(error, urllib.error.URLError) else error
    dropped = isinstance(reason, ConnectionError | ssl.SSLEOFError | http.client.IncompleteRead)
    return dropped and not isinstance(reason, ConnectionRefusedError)


def _cause(error: Exception) -> str:
    if isinstance(error, urllib.error.HTTPError):
        return f"answered {error.code}"
    reason = getattr(error, "reason", error)
    return "stalled" if isinstance(reason, TimeoutError) else f"failed ({reason})"
