"""A report as one page, in HTML or in Markdown. Each value in a template is escaped."""

import base64
import html
import re
from collections.abc import Callable

import jinja2

from hedepso_jax.studies.reports.document import Document, one_line


def _render(template: str, document: Document, escape: Callable[[str], str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
        finalize=lambda text: escape(one_line(text)),
    )
    return environment.get_template(template).render(document=document, b64encode=base64.b64encode)


def _plain_markdown(text: str) -> str:
    """Text that is no markup, HTML, mathematics or link."""
    plain = html.escape(text, quote=False)
    return re.sub(r"[\\`*_\[\]|~$@]|:(?=//)|(?<=www)\.", r"\\\g<0>", plain)


def as_markdown(document: Document) -> str:
    return _render("report.md", document, _plain_markdown)


def as_html(document: Document) -> str:
    """The page has no script, and nothing to fetch."""
    return _render("index.html", document, html.escape)
