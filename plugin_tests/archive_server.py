"""A stand-in for the archive on the loopback address, which can be told to misbehave."""

import threading
from collections import defaultdict
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

DATE = "Mon, 04 Apr 2022 10:00:00 GMT"


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def _content(self):
        files, path = self.server.files, self.path.split("?")[0].lstrip("/")
        if not path.endswith("/"):
            return files.get(path)
        inside = (name.removeprefix(path) for name in files if name.startswith(path))
        links = sorted({"".join(name.partition("/")[:2]) for name in inside})
        anchors = (
            f'<a href="{link}">x</a>' for link in ["?C=N", "../", *links, *self.server.links]
        )
        return "".join(anchors).encode() if links else None

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body, faults = self._content(), self.server.faults[self.path.rstrip("/").split("/")[-1]]
        fault = faults.pop(0) if faults and self.command == "GET" else None
        asked = self.headers.get("Range")
        self.server.requests.append((self.command, self.path, asked))
        if body is None or isinstance(fault, int):
            return self.send_error(fault or 404)
        resumes = asked and fault != "no range" and self.headers["If-Range"] == self.server.date
        start = int(asked[6:-1]) if resumes else 0
        if start and start >= len(body):
            return self.send_error(416)
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        body = b"<html>Busy</html>" if fault == "page" else body[start:]
        if fault != "cut, no length":
            error = {"too long": 10, "too short": -10}.get(fault, 0)
            self.send_header("Content-Length", str(len(body) + error))
        self.send_header("Last-Modified", self.server.date)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if str(fault).startswith("cut") else body)

    do_HEAD = do_POST = do_GET


@contextmanager
def serving(files):
    """`files` are bytes by path. The server's `faults`, by file name, are met one at a time."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.files, server.faults, server.date = files, defaultdict(list), DATE
        server.requests, server.links = [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def files_of(folder):
    """An observation's folder, as the archive lays it out."""
    paths = filter(lambda path: path.is_file(), folder.rglob("*"))
    return {
        f"{folder.name[:2]}/{path.relative_to(folder.parent)}": path.read_bytes() for path in paths
    }
