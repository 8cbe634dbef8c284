#!/usr/bin/env python3
"""Fails if the source files of a crate import each other in a circle.

A file depends on the file that defines each item which it names, by a `use` or by a path. A
re-export is followed to the definition, and is no dependency itself. Unit tests are left out.
"""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ItemPath = tuple[str, ...]

UNIT_TESTS = re.compile(r"^#\[cfg\(test\)\]\nmod \w+ \{.*", re.MULTILINE | re.DOTALL)
COMMENT = re.compile(r"//.*")
USE = re.compile(r"^\s*(pub(?:\([^)]*\))? )?use ([^;]+);", re.MULTILINE)
INLINE_PATH = re.compile(r"(?<![\w:])[a-z_]+(?:::\w+)+")


@dataclass
class Module:
    file: Path
    # What each imported name stands for, as its `use` spells it.
    aliases: dict[str, ItemPath] = field(default_factory=dict)
    needs: list[ItemPath] = field(default_factory=list)


def expand(tree: str) -> Iterator[tuple[str, ItemPath]]:
    """The names that a `use` brings in, each with its path."""
    prefixes: list[ItemPath] = [()]
    for text, end in re.findall(r"([^{},]*)([{},]|$)", tree):
        spelled, _, alias = text.strip().partition(" as ")
        path = prefixes[-1] + tuple(part for part in spelled.split("::") if part not in ("", "self"))
        if end == "{":
            prefixes.append(path)
            continue
        if spelled:
            yield alias or path[-1], path
        if end == "}":
            prefixes.pop()


def parse(file: Path) -> Module:
    module = Module(file)
    code = COMMENT.sub("", UNIT_TESTS.sub("", file.read_text()))
    imports = [
        (name, path, not is_public) for is_public, tree in USE.findall(code) for name, path in expand(tree)
    ]
    body = USE.sub("", code)
    for name, path, is_private in imports:
        module.aliases[name] = path
        if is_private or re.search(rf"(?<!mod )(?<!\.)\b{re.escape(name)}\b", body):
            module.needs.append(path)
    module.needs += [tuple(path.split("::")) for path in INLINE_PATH.findall(body)]
    return module


def resolve(modules: dict[ItemPath, Module], at: ItemPath, path: ItemPath) -> ItemPath | None:
    """The module that defines what `path` names in the module `at`, unless another crate does."""
    for index, part in enumerate(path):
        if part == "crate":
            at = ()
        elif part == "super":
            at = at[:-1]
        elif (*at, part) in modules:
            at = (*at, part)
        elif modules[at].aliases.get(part, (part,))[0] != part:
            return resolve(modules, at, modules[at].aliases[part] + path[index + 1 :])
        else:
            return at if index > 0 else None
    return at


def dependencies(source: Path) -> dict[Path, set[Path]]:
    files = [file for file in sorted(source.rglob("*.rs")) if file.name != "tests.rs"]
    names = {file: file.relative_to(source).with_suffix("").parts for file in files}
    modules = {name[:-1] if name[-1] in ("lib", "mod") else name: parse(file) for file, name in names.items()}
    modules.setdefault((), modules.get(("main",), Module(source)))
    graph = {}
    for name, module in modules.items():
        found = (resolve(modules, name, path) for path in module.needs)
        graph[module.file] = {modules[other].file for other in found if other is not None} - {module.file}
    return graph


def circles(graph: dict[Path, set[Path]]) -> Iterator[list[Path]]:
    """Each circle, as files that each import the next. It is then broken, to find the others."""
    while True:
        try:
            TopologicalSorter(graph).prepare()
            return
        except CycleError as error:
            circle = error.args[1][::-1]
            graph[circle[0]].remove(circle[1])
            yield circle


def main() -> int:
    root = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    found = [circle for source in sorted(root.glob("*/src")) for circle in circles(dependencies(source))]
    for circle in found:
        print("these files import each other in a circle:", " -> ".join(map(str, circle)))
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
