"""`view`: a server on this machine that shows slides to whoever has its address, and does nothing else."""

import os
import re
import secrets
import sys
import threading
import weakref
from collections.abc import Mapping
from contextlib import ExitStack, closing
from html import escape
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from hyperftir._errors import HyperftirError, check_whole, log
from hyperftir._jobs.cubes import Making
from hyperftir._keywords import GivenBackground
from hyperftir._system.paths import PathLike
from hyperftir._viewer.answers import WITH_CONTENT, reply_to
from hyperftir._viewer.shelf import Shelf

if TYPE_CHECKING:
    from hyperftir._xarray.reading import CubeLike

_LONGEST_REQUEST, _LONGEST_HEADERS, _LONGEST_CONTENT = 2048, 2**15, 2**23
# Any port is allowed, as an SSH tunnel may change it. Any other host name may be a web page's own, pointed at us.
_OUR_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)
_TEXT = "text/plain; charset=utf-8"


def view(
    cube: "CubeLike",
    *,
    port: int = 0,
    recipe: PathLike | None = None,
    background: GivenBackground = None,
    pixel_size: float | None = None,
) -> "Viewer":
    """Show a cube like a map, at full resolution. In a notebook, the result displays itself, on JupyterHub too.

    Elsewhere, open its `url` in a web browser. It is served until its `close()` is called, or Python ends.

    Parameters
    ----------
    cube
        A Dataset, a DataArray, a map alone, or the path of a store or of a folder of slides. A path is the quickest,
        as its overview is then used. A raw measurement is shown at once, as a preview that sharpens, and may still
        be being measured.
    port
        On 127.0.0.1. By default, any that is free.
    recipe, background, pixel_size
        For a path: how its spectra are made, as in `convert`. No store is written.

    Examples
    --------
    >>> header = simulate.Mosaic(tile_size=8, points=311, drift=0).write("slide")
    >>> with view(convert(header, "slide.zarr")) as viewer:
    ...     viewer.url[:17]
    'http://127.0.0.1:'
    """
    check_whole("`--port`", port, 0, 65535)
    return Viewer(Shelf(cube, Making(recipe, background, pixel_size)), int(port))


def address_on_the_hub(url: str) -> str | None:
    """Where jupyter-server-proxy serves a viewer's address, if this process runs on a JupyterHub."""
    if not (prefix := os.environ.get("JUPYTERHUB_SERVICE_PREFIX")):
        return None
    own, hub = urlsplit(url), urlsplit(os.environ.get("JUPYTERHUB_PUBLIC_URL", ""))
    return f"{hub.scheme}://{hub.netloc}" * bool(hub.netloc) + f"{prefix.rstrip('/')}/proxy/{own.port}{own.path}"


class Viewer:
    """A running server. Its `url` holds the token without which it gives nothing."""

    def __init__(self, shelf: Shelf, port: int) -> None:
        with ExitStack() as stack:
            stack.enter_context(closing(shelf))
            if not shelf.titles:  # so that a single slide's fault is an error here, and not in the browser
                shelf[0]
            try:
                server = stack.enter_context(_Server(shelf, port))
            except OSError as error:
                raise HyperftirError(
                    f"Port {port} cannot be used ({error.strerror}). Choose another `--port`."
                ) from None
            threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
            stack.callback(server.shutdown)
            self.url = server.url
            # Tied to the server, so that a notebook's page lives on when its cell's result is dropped
            self._close = weakref.finalize(server, stack.pop_all().close)

    def close(self) -> None:
        """Stop serving, and delete the overview that was built."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<hyperftir viewer at {address_on_the_hub(self.url) or self.url}>"

    def _repr_html_(self) -> str:
        address = escape(address_on_the_hub(self.url) or self.url)
        link = f'<a href="{address}" target="_blank" rel="noreferrer">Open it in a window of its own</a>'
        return f'<iframe src="{address}" style="width: 100%; height: 680px; border: 0"></iframe>{link}'


class _Server(ThreadingHTTPServer):
    # On Windows, that would let two programs have one port.
    allow_reuse_address = os.name != "nt"
    request_queue_size = 64

    def __init__(self, shelf: Shelf, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.shelf = shelf
        self.token = secrets.token_urlsafe(18)
        self.url = f"http://127.0.0.1:{self.server_port}/{self.token}/"
        self.on_the_hub = urlsplit(address_on_the_hub(self.url) or "")
        self.is_closed = False

    def server_bind(self) -> None:
        """Bind the socket without looking up this machine's name, which can take seconds."""
        TCPServer.server_bind(self)
        self.server_port = self.server_address[1]

    def server_close(self) -> None:
        self.is_closed = True
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser that has gone is no fault
            log.exception("The viewer could not answer.")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 60

    def log_message(self, format: str, *arguments: Any) -> None:
        """Log nothing, as each address holds the token."""

    def _is_for_our_host(self) -> bool:
        """Whether the request names this machine, or else came through this user's proxy on a JupyterHub."""
        hosts = self.headers.get_all("Host") or []
        if len(hosts) != 1:
            return False
        hub = self.server.on_the_hub
        # The proxy passes on the hub's name, and says under which path it serves us.
        own_path = f"{self.headers.get('X-ProxyContextPath', '').rstrip('/')}/{self.server.token}/"
        is_proxied = unquote(own_path) == unquote(hub.path) and hub.netloc.lower() in ("", hosts[0].lower())
        return is_proxied or bool(_OUR_HOST.fullmatch(hosts[0]))

    def _refusal(self, token: str, name: str) -> HTTPStatus | None:
        takes_content = self.command == "POST" and name in WITH_CONTENT
        length = self.headers.get("Content-Length", "0")
        if len(self.path) > _LONGEST_REQUEST:
            return HTTPStatus.REQUEST_URI_TOO_LONG
        is_too_long = not re.fullmatch(r"[0-9]{1,9}", length) or int(length) > _LONGEST_CONTENT * takes_content
        if is_too_long or "Transfer-Encoding" in self.headers:
            return HTTPStatus.REQUEST_ENTITY_TOO_LARGE
        if sum(len(name) + len(value) for name, value in self.headers.items()) > _LONGEST_HEADERS:
            return HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE
        has_token = secrets.compare_digest(token.encode(errors="replace"), self.server.token.encode())
        if not (has_token and self._is_for_our_host()) or self.server.is_closed:
            return HTTPStatus.FORBIDDEN
        return None if self.command == "GET" or takes_content else HTTPStatus.METHOD_NOT_ALLOWED

    def do_GET(self) -> None:
        path, mark, query = self.path.partition("?")
        token, slash, name = path.removeprefix("/").partition("/")
        if refusal := self._refusal(token, name):
            self.close_connection = True
            self._send(refusal.phrase.encode(), _TEXT, {"Connection": "close"}, refusal)
            return
        if not slash:  # the page's own requests are relative, and so is this, which holds behind a proxy too
            self._send(b"", _TEXT, {"Location": f"./{token}/{mark}{query}"}, HTTPStatus.FOUND)
            return
        content = self.rfile.read(int(self.headers.get("Content-Length", "0")))
        try:
            reply = reply_to(self.server.shelf, name, dict(parse_qsl(query)), content)
        except HyperftirError as error:
            self._send(str(error).encode(errors="replace"), _TEXT, {}, HTTPStatus.BAD_REQUEST)
            return
        if reply:
            self._send(*reply)
        else:
            self._send(b"Not Found", _TEXT, {}, HTTPStatus.NOT_FOUND)

    do_POST = do_PUT = do_DELETE = do_PATCH = do_OPTIONS = do_GET

    def _send(self, body: bytes, kind: str, own: Mapping[str, object], status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        headers = {**own, "Content-Type": kind, "Content-Length": len(body), "Cache-Control": "no-store"}
        headers |= {"X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}
        for key, value in headers.items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(body)
