"""WSGI middleware: `application = treefall.wsgi.Middleware(application)`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from treefall._requests import Request, watch_django

__all__ = ["Middleware"]

_Application = Callable[[dict[str, Any], Any], Iterable[bytes]]


class Middleware:
    """Gives each request its own tags and breadcrumbs, tags its `route` and `method`, and reports
    the exceptions that escape the application, even while the response is being streamed.
    """

    def __init__(self, app: _Application) -> None:
        self.app = app
        watch_django()

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        route = _Route(environ)

        def start(*arguments: Any, **keywords: Any) -> Any:
            route.remember()
            return start_response(*arguments, **keywords)

        request = Request("wsgi", environ.get("REQUEST_METHOD", ""), route)
        with request:
            body = self.app(environ, start)
        # These are not wrapped, because a server inspects them for a length or for a file to send.
        files = environ.get("wsgi.file_wrapper")
        if type(body) in (list, tuple) or (isinstance(files, type) and isinstance(body, files)):
            return body
        return _Body(body, request)


class _Route:
    """Gives the matched route pattern if the framework left it in `environ`, or else the path."""

    def __init__(self, environ: dict[str, Any]) -> None:
        self._environ = environ
        self._pattern: object = None

    def remember(self) -> None:
        """Save the pattern, because Flask removes its request from `environ` before streaming."""
        rule = getattr(self._environ.get("werkzeug.request"), "url_rule", None)
        self._pattern = getattr(rule, "rule", None) or self._pattern

    def __call__(self) -> object:
        self.remember()
        return self._pattern or self._environ.get("PATH_INFO") or "/"


class _Body:
    def __init__(self, body: Iterable[bytes], request: Request) -> None:
        self._body = body
        self._request = request

    def __iter__(self) -> Iterator[bytes]:
        # The scope is open only while the application runs. Between chunks, the server has the
        # thread.
        with self._request:
            chunks = iter(self._body)
        while True:
            with self._request:
                try:
                    chunk = next(chunks)
                except StopIteration:
                    return
            yield chunk

    def close(self) -> None:
        if hasattr(self._body, "close"):
            with self._request:
                self._body.close()
