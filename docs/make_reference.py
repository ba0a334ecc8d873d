"""Writes reference.md from the commands, the docstrings and reference.toml."""

import inspect
import re
import tomllib
from pathlib import Path

import click

import kh_phase
from kh_phase.cli import main, xt
from kh_phase.grow import CrystalGrowth
from kh_phase.modelling.checks.grade import Alert
from kh_phase.powder.cells import IndexedCell
from kh_phase.refinement.measures import Geometry, Measure
from kh_phase.search.sign_evidence import Ranking

FOLDER = Path(__file__).parent
RETURNED = {
    Alert: "in `alerts` and `grade_reasons`",
    Geometry: "as `geometry`",
    Measure: "in a `Geometry`",
    CrystalGrowth: "from `grow`",
    Ranking: "from `rank_variants`",
    IndexedCell: "from `index`",
}
"""Classes that users are given, and never name."""
OPENING = """# Reference

<!-- Made by make_reference.py. Change the options, the docstrings or reference.toml, and run it again. -->

[Commands](#commands) · [Python](#python) · [JSON](#json) · [Glossary](#glossary)
"""


def table(heading, rows):
    lines = [heading, ["---"] * len(heading), *([as_text(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_text(text):
    """On one line, and without what Markdown would take for a table or a tag."""
    return " ".join(text.split()).replace("|", "\\|").replace("<\\|", "&lt;\\|")


def option_row(option):
    words = " / ".join(" ".join(own) for own in (option.opts, option.secondary_opts) if own)
    if isinstance(option.type, click.Choice):
        words += " " + "|".join(option.type.choices)
    elif not option.is_flag:
        kind = {"path": "FILE", "text": "TEXT"}.get(option.type.name, "N")
        words += f" {option.metavar or kind}"
    default = f" Default: {option.default}." if option.show_default else ""
    return f"`{words}`", re.sub(r"\[default: (.*)\]", r"Default: \1.", option.help) + default


def command_section(name, command, described):
    """described has the option tables so far, so that none is printed twice."""
    arguments = [own for own in command.params if isinstance(own, click.Argument)]
    usage = " ".join(
        [name, *(own.metavar or own.name.upper() + "..." * (own.nargs < 0) for own in arguments)]
    )
    text = re.sub(r"(?s)\x08\n(.*?)\n\n", r"```text\n\1\n```\n\n", inspect.cleandoc(command.help))
    rows, parts = [option_row(own) for own in command.params if isinstance(own, click.Option)], []
    if shared := [other for other, known in described.items() if known and set(known[1:]) == set(rows[1:])]:
        rows, parts = (
            rows[:1],
            [f"Its other options are those of [`{shared[0]}`](#{shared[0].replace(' ', '-')})."],
        )
    described[name] = rows if len(rows) > 1 else []
    return [f"### {name}", f"`{usage}`", text, *[table(["option", "meaning"], rows)] * bool(rows), *parts]


def signature(name, function):
    found = inspect.signature(function)
    bare = [own.replace(annotation=own.empty) for own in found.parameters.values() if own.name != "self"]
    text = str(found.replace(parameters=bare, return_annotation=found.empty))
    return name + re.sub(r"<function .*? at 0x\w+>", "...", text)


def docstring_parts(item):
    """Its paragraphs, with a table for each list of arguments or attributes."""
    for part in re.split(r"\n\n", inspect.getdoc(item)):
        heading, _, body = part.partition(":\n")
        if heading in ("Args", "Attributes"):
            entries = (own.split(": ", 1) for own in re.split(r"\n {4}(?=\S)", body))
            rows = [
                (", ".join(f"`{own.strip()}`" for own in names.split(",")), text) for names, text in entries
            ]
            yield table(["argument" if heading == "Args" else "attribute", "meaning"], rows)
        else:
            yield as_text(f"**{heading}:** {body}" if heading in ("Returns", "Raises") else part)


def member_rows(kind):
    for owner in kind.__mro__ if kind is CrystalGrowth else [kind]:
        for name in vars(owner):
            is_field = name in getattr(kind, "__dataclass_fields__", ())
            if not name.startswith("_") and not is_field and (member := getattr(kind, name)).__doc__:
                yield f"`{signature(name, member) if callable(member) else name}`", member.__doc__


def python_section(name, item, where=None):
    parts = [f"### {name}", *[f"You get it {where}."] * bool(where)]
    if not inspect.isclass(item):
        return [*parts, f"`{signature(name, item)}`", *docstring_parts(item)]
    rows = list(member_rows(item))
    return [*parts, *docstring_parts(item), *[table(["member", "meaning"], rows)] * bool(rows)]


def json_section(name, shape):
    rows = []
    for keys, entry in shape["keys"].items():
        text, inner = (entry, "") if isinstance(entry, str) else entry
        link = f" See [{inner}](#{inner.replace(' ', '-')})." * bool(inner)
        rows.append((", ".join(f"`{own}`" for own in keys.split()), text + link))
    shared = [f"It also has the keys of [{own}](#{own.replace(' ', '-')})." for own in shape.get("has", ())]
    return [
        f"#### {name}",
        *filter(None, [" ".join([shape.get("about", ""), *shared]).strip()]),
        table(["key", "meaning"], rows),
    ]


def read_words():
    return tomllib.loads((FOLDER / "reference.toml").read_text("utf-8"))


def commands():
    context = click.Context(main.command)
    found = {f"kh-phase {name}": main.command.get_command(context, name) for name in main.COMMANDS}
    return found | {"kh-phase-xt": xt.command}


def reference():
    parts, words, described = [OPENING.strip(), "## Commands"], read_words(), {}
    for name, command in commands().items():
        parts += command_section(name, command, described)
    parts.append("## Python")
    for name in sorted(kh_phase.__all__, key=lambda own: (own[0].isupper(), own)):
        parts += python_section(name, getattr(kh_phase, name))
    for kind, where in RETURNED.items():
        parts += python_section(kind.__name__, kind, where)
    parts += ["## JSON", "Later releases add keys, and never remove or rename one."]
    for name, shape in words["json"].items():
        parts += json_section(name, shape)
    parts += [
        "## Glossary",
        table(["word", "meaning"], sorted(words["glossary"].items(), key=lambda own: own[0].lower())),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (FOLDER / "reference.md").write_text(reference(), "utf-8", newline="\n")
