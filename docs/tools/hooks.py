"""What the site adds to the pages. MkDocs calls the functions named `on_...`.

Equations become MathML as the site is built, so a reader needs no script and no network.
"""

import html
import re
import textwrap
from typing import Any

import click
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

from epiplan.cli.commands import app
from epiplan.problem import example_text

MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"<!-- example: (\S+) -->", lambda found: example(found[1]), markdown)
    return re.sub("<!-- commands -->", lambda _: commands(), markdown)


def on_page_content(content: str, **_: Any) -> str:
    return MATHS.sub(typeset, content)


def typeset(found: re.Match[str]) -> str:
    tag, latex = found[1], html.unescape(found[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if "\\" in mathml:  # The converter passes on a command that it does not know.
        raise PluginError(f"This equation cannot be typeset: {latex}")
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def example(name: str) -> str:
    """An example's file, folded away."""
    block = f"```toml\n{example_text(name)}```"
    return f'??? note "{name}.toml"\n\n{textwrap.indent(block, "    ")}'


def commands() -> str:
    """Each command's `--help`."""
    top = click.Context(app, info_name="epiplan", terminal_width=88, **app.context_settings)
    sections = []
    for name, command in app.commands.items():
        text = command.get_help(click.Context(command, info_name=name, parent=top))
        sections.append(f"## {name}\n\n```text\n{text}\n```")
    return "\n\n".join(sections)
