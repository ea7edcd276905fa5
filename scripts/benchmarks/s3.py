"""An S3 server on loopback, behind a proxy that counts requests, delays them and fails them.

Unless they are told everything, cloud clients ask metadata addresses for a region and credentials.
So `s3_server` sets the whole environment, and the only URLs to open are those of `Server.url`.
"""

import importlib.util
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from unittest import mock
from urllib.parse import quote, unquote

import rayopt

HOST = "127.0.0.1"
BUCKET = "lake"
KEY = "made-up-key"
CUT = 0  # in place of a status: the answer breaks off halfway through its body
_UNSIGNED = f"AWS4-HMAC-SHA256 Credential={KEY}/20260101/us-east-1/s3/aws4_request"
_CODES = {403: "AccessDenied", 409: "OperationAborted", 500: "InternalError", 503: "SlowDown"}
_START_SECONDS = 120


Answer = tuple[int, list[tuple[str, str]], bytes]  # a status, headers and a body


class Request(NamedTuple):
    method: str
    target: str  # the path and the query, unescaped


class Server(ThreadingHTTPServer):
    """The proxy. `fault` gives the status with which a request is to fail, or None."""

    request_queue_size = 128

    def __init__(self, store_port: int) -> None:
        super().__init__((HOST, 0), _Relay)
        self.store_port = store_port
        self.lock = threading.Lock()
        self.open = 0  # requests that are being answered
        # If set, it repeats moto's answers, each of which costs moto a read of the whole object.
        self.remembered: dict[tuple[Request, str | None], Answer] | None = None
        self.reset()

    def reset(self, delay: float = 0.0) -> None:
        self.delay = delay  # seconds, for each request
        self.fault: Callable[[Request], int | None] = lambda request: None
        self.requests: list[Request] = []
        self.bytes = 0  # of the answers' bodies
        self.most_at_once = 0

    def handle_error(self, *details: object) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a client may hang up at any time
            super().handle_error(*details)

    def url(self, key: str) -> str:
        settings = f"region=us-east-1&scheme=http&endpoint_override={HOST}:{self.server_port}"
        return f"s3://{BUCKET}/{key}?{settings}"

    def ask_store(
        self, method: str, target: str, headers: dict[str, str], body: bytes | None = None
    ) -> Answer:
        connection = HTTPConnection(HOST, self.store_port)
        try:
            connection.request(method, target, body, headers)
            answer = connection.getresponse()
            return answer.status, answer.getheaders(), answer.read()
        finally:
            connection.close()

    def put(self, key: str, content: bytes) -> None:
        """Store an object, past the proxy. With no key, make the bucket."""
        headers = {"Authorization": _UNSIGNED, "Content-Type": "application/octet-stream"}
        status, _, answer = self.ask_store("PUT", f"/{BUCKET}/{quote(key)}", headers, content)
        assert status == 200, answer

    def upload(self, path: Path, key: str) -> str:
        """Store a file or a folder under `key`, and return its URL."""
        for file in filter(Path.is_file, [path, *path.rglob("*")]):
            self.put(Path(key, file.relative_to(path)).as_posix(), file.read_bytes())
        return self.url(key)


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Server

    def log_message(self, *details: object) -> None:
        pass

    def _answer(self, request: Request) -> Answer:
        known = {} if self.server.remembered is None else self.server.remembered
        key = request, self.headers.get("Range")
        if key not in known:
            known[key] = self.server.ask_store(self.command, self.path, dict(self.headers))
        return known[key]

    def do_GET(self) -> None:
        server, request = self.server, Request(self.command, unquote(self.path))
        with server.lock:
            server.requests.append(request)
            server.open += 1
            server.most_at_once = max(server.most_at_once, server.open)
            known = f"Credential={KEY}/" in self.headers.get("Authorization", "")
            fault = server.fault(request) if known else 403
        time.sleep(server.delay)
        if fault:
            body = f"<Error><Code>{_CODES[fault]}</Code><Message>No.</Message></Error>".encode()
            status, headers = fault, [("Content-Length", str(len(body)))]
        else:
            status, headers, body = self._answer(request)
        body = b"" if self.command == "HEAD" else body[: len(body) // 2 if fault == CUT else None]
        with server.lock:
            server.bytes += len(body)
            server.open -= 1
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() != "connection":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
        self.close_connection = fault == CUT and self.command == "GET"

    do_HEAD = do_GET


@contextmanager
def _moto() -> Iterator[int]:
    """Run moto's server, and give its port."""
    with socket.create_server((HOST, 0)) as listener:
        port = listener.getsockname()[1]
    here = importlib.util.find_spec("moto") is not None
    command = [sys.executable, "-m", "moto.server"] if here else ["moto_server"]
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([*command, "-H", HOST, "-p", str(port)], stdout=quiet, stderr=quiet)
    try:
        deadline = time.monotonic() + _START_SECONDS
        while True:
            with suppress(ConnectionRefusedError), socket.create_connection((HOST, port)):
                break
            assert process.poll() is None and time.monotonic() < deadline, "moto did not start"
            time.sleep(0.05)
        yield port
    finally:
        process.kill()
        process.wait()


@contextmanager
def s3_server() -> Iterator[Server]:
    """Serve an empty bucket. A Ray that rayopt starts within this has the same environment."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if not (name.startswith("AWS_") or name.lower().endswith("_proxy") or name == "RAY_ADDRESS")
    }
    environment |= {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": "made-up-secret",
        "AWS_REGION": "us-east-1",
        "AWS_ALLOW_HTTP": "true",
    }
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, environment, clear=True))
        server = stack.enter_context(Server(stack.enter_context(_moto())))
        os.environ["AWS_ENDPOINT_URL"] = f"http://{HOST}:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)
        server.put("", b"")
        yield server


@contextmanager
def own_ray() -> Iterator[None]:
    """Within `s3_server`, have the next fit start a Ray whose actors know of the server."""
    rayopt.shutdown()
    try:
        yield
    finally:
        rayopt.shutdown()
