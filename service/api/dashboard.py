"""Serves the dashboard's files, and the chart library from the package that ships it."""

import gzip
import hashlib
import json
import re
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from fastapi import FastAPI
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from detector_core.methods.table import METHODS
from service.problems import ProblemError

_FOLDER = Path(__file__).parent.parent / "dashboard"
# Not from `mimetypes`: the Windows registry may call a script text/plain, which browsers refuse.
_MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# Plotly adds an empty <style> and fills it through the object model, which needs no exemption.
_EMPTY_STYLE = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    f"style-src 'self' {_EMPTY_STYLE}",
    "img-src 'self' data:",  # plotly 6 probes for WebP with an inline image
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    # Kept by the browser but checked on each use, so an upgrade never mixes old and new files.
    "Cache-Control": "no-cache",
    "Vary": "Accept-Encoding",
}
_TAKES_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.I)


class _Packed(NamedTuple):
    gzipped: bytes
    tag: str


def install_dashboard(app: FastAPI) -> None:
    files = {
        path.relative_to(_FOLDER).as_posix(): path
        for path in _FOLDER.rglob("*")
        if path.suffix in _MEDIA_TYPES
    }
    page = files.pop("index.html")
    if script := _plotly_script():
        files["plotly.min.js"] = script

    def named_file(request: Request) -> Response:
        name = request.path_params["name"]
        if name not in files:
            raise ProblemError("not_found", f"the dashboard has no file {name!r:.200}")
        return _respond(request, files[name])

    def add_slash(request: Request) -> Response:
        """The page's addresses are relative, so under a prefix it must be a folder."""
        return RedirectResponse(f"{request.scope['root_path']}/")

    app.add_api_route("", add_slash, include_in_schema=False)
    app.add_route("/", lambda request: _respond(request, page), include_in_schema=False)
    app.add_route(
        "/favicon.ico",
        lambda request: _respond(request, files["icon.svg"]),
        include_in_schema=False,
    )
    app.add_route("/dashboard/methods.js", _methods_script, include_in_schema=False)
    app.add_route("/dashboard/{name:path}", named_file, include_in_schema=False)


def _methods_script(request: Request) -> Response:
    """Each method's title by its name, so that the page needs no list of its own."""
    titles = json.dumps({name: row.title for name, row in METHODS.items()})
    return Response(f"export const METHODS = {titles};\n", 200, _HEADERS, _MEDIA_TYPES[".js"])


def _plotly_script() -> Path | None:
    """Found without importing plotly, of which the server needs nothing else."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        return None
    return Path(package.origin).parent / "package_data" / "plotly.min.js"


def _respond(request: Request, path: Path) -> Response:
    packed = _pack(path, path.stat().st_mtime_ns)
    headers = _HEADERS | {"ETag": f"W/{packed.tag}"}
    if packed.tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    media_type = _MEDIA_TYPES[path.suffix]
    if _TAKES_GZIP.search(request.headers.get("accept-encoding", "")):
        return Response(packed.gzipped, 200, headers | {"Content-Encoding": "gzip"}, media_type)
    return Response(path.read_bytes(), 200, headers, media_type)


@lru_cache(maxsize=128)
def _pack(path: Path, _modified: int) -> _Packed:
    content = path.read_bytes()
    tag = f'"{hashlib.sha256(content).hexdigest()[:32]}"'
    return _Packed(gzip.compress(content, compresslevel=6, mtime=0), tag)
