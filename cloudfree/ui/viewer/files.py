"""The files of an output folder. Only those that a run wrote are ever opened or sent."""

import mimetypes
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from starlette.exceptions import HTTPException
from starlette.responses import FileResponse, Response, StreamingResponse

from cloudfree.io.folder import Folder
from cloudfree.outputs.ownership import Ownership, fingerprint

#: A file in the folder, or a part of an image that is under a VRT.
_NAME = re.compile(r"[^/\\.\x00][^/\\\x00]*(/r\d+_c\d+\.tif)?")
_SHOWN = ("text/html", "image/png", "image/gif", "application/json")
#: A report has a script, which must not act with the rights of the viewer's own pages.
_SANDBOX = "sandbox allow-scripts allow-downloads; frame-ancestors 'none'"
_PIECE_BYTES = 8 * 2**20


def is_inside(folder: Folder, name: str) -> bool:
    """Whether the name stays within the folder, links followed."""
    if not _NAME.fullmatch(name) or len(name.encode()) > 255:
        return False
    return (
        bool(folder.fs) or Path(folder.root, name).resolve() == Path(folder.root).resolve() / name
    )


def _pieces(folder: Folder, name: str) -> Iterator[bytes]:
    with folder.faults("read"), folder.fs.open(f"{folder.root}/{name}", cache_type="none") as file:
        while piece := file.read(_PIECE_BYTES):
            yield piece


def download(folder: Folder, name: str) -> Response:
    """Pages and pictures open in the browser, and all else is saved."""
    is_file = is_inside(folder, name) and (folder.fs or Path(folder.root, name).is_file())
    owned, found = Ownership(folder), is_file and fingerprint(folder, name)
    if not found or not (name in owned.files or owned.is_ours(name, found)):
        raise HTTPException(404, f"The run's folder has no output called {name}.")
    kind = mimetypes.guess_type(name)[0] or "application/octet-stream"
    how = "inline" if kind in _SHOWN else "attachment"
    headers = {
        "Content-Disposition": f"{how}; filename*=UTF-8''{quote(name.replace('/', '_'))}",
        "Content-Security-Policy": _SANDBOX,
    }
    if not folder.fs:
        return FileResponse(Path(folder.root, name), headers=headers, media_type=kind)
    headers["Content-Length"] = str(folder.size(name))
    return StreamingResponse(_pieces(folder, name), headers=headers, media_type=kind)
