"""This module turns an SBML file into the text of a problem file."""

from __future__ import annotations

import importlib.util
import os
import re
from typing import Any

from epiplan.errors import InputError
from epiplan.tables import Source, decode_text


def import_sbml(path: str | os.PathLike[str]) -> str:
    """Return a problem file with the model's dynamics. What it cannot hold is refused by name."""
    if importlib.util.find_spec("libsbml") is None:
        raise InputError(
            "Reading SBML needs python-libsbml, the `sbml` extra: pip install python-libsbml"
        )
    from epiplan.sbml.sections import Sections
    from epiplan.sbml.writing import problem_text

    source = Source.open(path)
    document = _parse(source)  # this is kept, since it owns the model's memory
    try:
        sections = Sections(document.getModel())
    except RecursionError:
        raise InputError(
            f"{source.name}: a rule, an initial assignment or a function is defined in terms of "
            "itself, or is nested too deeply. Break the circle."
        ) from None
    if refusals := [*_required_packages(document), *sections.refusals]:
        raise InputError(
            f"{source.name} cannot be carried over whole:\n"
            + "".join(f"  - {refusal}\n" for refusal in refusals)
            + "Change or remove these parts in the SBML file, and import it again."
        )
    return problem_text(sections, os.path.basename(source.name))


def _parse(source: Source) -> Any:
    """Return libsbml's document, if the file is valid SBML and holds a model."""
    import libsbml

    if source.content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError(f"{source.name} is an archive. Unpack it, and give the SBML file inside.")
    declared = re.match(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)""", source.content)
    encoding = declared[1].decode() if declared else None
    text = decode_text(source.content, source.name, encoding).lstrip()
    if not re.search(r"<(\w+:)?sbml\b", text):
        raise InputError(f"{source.name} is not an SBML file: it has no <sbml> element.")
    # libsbml reads only UTF-8, whatever the file declared.
    body = re.sub(r"^<\?xml[^>]*>", "", text)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().split("\nReference")[-1].split())[-300:]
            raise InputError(
                f"{source.name}, line {error.getLine()}: invalid SBML. "
                f"{error.getShortMessage()}. {detail}"
            )
    if document.getModel() is None:
        raise InputError(f"{source.name} holds no model.")
    return document


def _required_packages(document: Any) -> list[str]:
    """Return a refusal for each package that changes what the model means."""
    names = [document.getPlugin(at).getPackageName() for at in range(document.getNumPlugins())]
    harmless = ("l3v2extendedmath", "layout", "render")
    return [
        f"the SBML package {name!r}: only the core is read"
        for name in names
        # A model of flux balance is no differential equation, whatever it declares.
        if name == "fbc" or (name not in harmless and document.getPackageRequired(name))
    ]
