"""Loopback HTTP servers that stand between sleepbatch and a bucket."""

import http.client
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


@contextmanager
def serving(answer):
    """A loopback HTTP server that hands every request to `answer`."""
    methods = {f"do_{method}": answer for method in ("GET", "HEAD", "PUT", "POST", "DELETE")}
    handler = type(
        "Handler",
        (BaseHTTPRequestHandler,),
        # With Nagle's algorithm, the body of each reply would wait 40 ms behind its headers.
        methods
        | {"log_message": lambda *_: None, "protocol_version": "HTTP/1.1", "disable_nagle_algorithm": True},
    )
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def reply(handler, status, body=b"", headers=None):
    handler.send_response_only(status)
    for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
        handler.send_header(name, value)
    handler.end_headers()
    handler.wfile.write(body)


@contextmanager
def proxy_to(port):
    """A server behind a proxy, which counts requests and fails those that `fault` picks.

    A fault is a status, or "drop" for the request, "lose" for its reply, or "cut" for half of the reply.
    """
    state = SimpleNamespace(fault=lambda *_: None, refuse=lambda _: None, requests=[], sent=Counter())

    def answer(handler):
        body = handler.body = handler.rfile.read(int(handler.headers.get("Content-Length", 0)))
        state.requests.append((handler.command, handler.path))
        if (fault := state.fault(handler.command, handler.path)) == "drop":
            handler.close_connection = True
            return
        if fault not in ("cut", "lose") and (fault := fault or state.refuse(handler)):
            reply(handler, fault)
            return
        upstream = http.client.HTTPConnection("127.0.0.1", port)
        upstream.request(handler.command, handler.path, body, dict(handler.headers))
        response = upstream.getresponse()
        content = response.read()
        if fault == "lose":
            handler.close_connection = True
            upstream.close()
            return
        if fault == "cut":
            content, handler.close_connection = content[: len(content) // 2], True
        state.sent[handler.path] += len(content)
        # Azurite writes the names in lower case, and a client refuses a reply with two lengths.
        headers = {name.title(): value for name, value in response.getheaders()}
        headers.pop("Transfer-Encoding", None)
        reply(handler, response.status, content, headers)
        upstream.close()

    with serving(answer) as state.endpoint:
        yield state
