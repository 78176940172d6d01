"""MkDocs hooks: take in the repository's files that pages link to, and load nothing from elsewhere.

Links are written for a git host, where ``../examples/first_composite.ipynb`` works as it stands.
"""

import logging
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

#: The path of a relative link, without its anchor.
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#]+")
_LOADED = re.compile(
    r"""<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)=["']?((?:https?:)?//[^"'\s>]+)"""
)
# A warning from this logger fails a strict build.
_LOG = logging.getLogger("mkdocs.hooks.site")


def _target(file: File, link: str) -> Path:
    return Path(os.path.normpath(Path(str(file.abs_src_path)).parent / link))


def _place(path: Path, config: MkDocsConfig) -> str:
    """Where a file of the repository lies in the site."""
    docs = Path(config.docs_dir)
    if path.is_relative_to(docs):
        return path.relative_to(docs).as_posix()
    return f"repository/{path.relative_to(docs.parent).as_posix()}"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the linked files that lie outside docs/. MkDocs itself reports one that is missing."""
    for page in files.documentation_pages():
        for link in _LINK.findall(page.content_string):
            path = _target(page, link)
            if path.is_file() and not files.get_file_from_path(_place(path, config)):
                files.append(File.generated(config, _place(path, config), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point each link at its file's place in the site."""
    folder = Path(page.file.src_uri).parent
    return _LINK.sub(
        lambda link: os.path.relpath(_place(_target(page.file, link[0]), config), folder), markdown
    )


def on_post_page(output: str, page: Page, config: MkDocsConfig) -> str:
    """The site must work offline, and tell no other host who reads it."""
    for address in _LOADED.findall(output):
        _LOG.warning("%s loads %s from another host.", page.file.src_uri, address)
    return output
