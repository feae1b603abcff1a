#!/usr/bin/env python3
"""Fails if sibling modules of a crate import each other, directly or through others.

A module counts with all that is inside it, and a re-exported name counts for the module that defines it. A module
may use what its parent defines. Unit tests are left out. The code must be laid out as rustfmt does it.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ItemPath = tuple[str, ...]

COMMENT_OR_LITERAL = re.compile(r"""//[^\n]*|\bb?r(#*)".*?"\1|'(?:\\.|[^'\\])'|"(?:\\.|[^"\\])*\"""", re.DOTALL)
INLINE_MODULE = re.compile(r"^(?:pub\S* )?mod (\w+) \{$(.*?)^\}", re.DOTALL | re.MULTILINE)
USE = re.compile(r"\buse\s+([^;]+);")
INNERMOST_GROUP = re.compile(r"([\w:]*)\{([^{}]*)\}")
QUALIFIED_NAME = re.compile(r"\w+(?:::\w+)+")


def read_modules(source: Path) -> dict[ItemPath, str]:
    """The code of each module under a crate's `src`."""
    modules: dict[ItemPath, str] = {}
    for file in sorted(source.rglob("*.rs")):
        parts = file.relative_to(source).with_suffix("").parts
        module = parts[:-1] if parts[-1] == "mod" or parts in [("lib",), ("main",)] else parts
        code = COMMENT_OR_LITERAL.sub("", file.read_text())
        for name, body in INLINE_MODULE.findall(code):
            modules[(*module, name)] = body
        modules[module] = modules.get(module, "") + INLINE_MODULE.sub("", code)
    return {module: code for module, code in modules.items() if "tests" not in module}


def imports(code: str) -> Iterator[tuple[str, ItemPath]]:
    """Each name that a `use` brings in, with its path as written."""
    for tree in USE.findall(code):
        while group := INNERMOST_GROUP.search(tree):
            members = ",".join(group[1] + member.strip() for member in group[2].split(",") if member.strip())
            tree = tree[: group.start()] + members + tree[group.end() :]
        for leaf in tree.split(","):
            written, _, alias = leaf.strip().partition(" as ")
            path = tuple(written.removesuffix("::self").split("::"))
            yield alias or path[-1], path


def owner(modules: dict[ItemPath, str], module: ItemPath, path: ItemPath) -> ItemPath:
    """The module that defines what `path` names in `module`. For another crate's item, that which imported it."""
    if not path or path[0] == "*":
        return module
    first, rest = path[0], path[1:]
    step = {"crate": (), "self": module, "super": module[:-1]}.get(first, (*module, first))
    if step in modules:
        return owner(modules, step, rest)
    for name, target in imports(modules[module]):
        if name == first and target[0] != first:
            return owner(modules, module, target + rest)
        if name == "*" and re.search(rf"\b{first}\b", modules.get((*module, *target[:-1]), "")):
            return owner(modules, module, target[:-1] + path)
    return module


def find_cycles(source: Path) -> Iterator[str]:
    """One cycle, if there is any, among the children of each module."""
    modules = read_modules(source)
    graphs: dict[ItemPath, dict[str, dict[str, str]]] = {}
    for module, code in modules.items():
        paths = [path for _, path in imports(code)]
        paths += [tuple(name.split("::")) for name in QUALIFIED_NAME.findall(USE.sub("", code))]
        for path in paths:
            for depth, (user, used) in enumerate(zip(module, owner(modules, module, path), strict=False)):
                if user != used:
                    edges = graphs.setdefault(module[:depth], {}).setdefault(user, {})
                    edges.setdefault(used, f"{'::'.join(module)} uses {'::'.join(path)}")
                    break
    for graph in graphs.values():
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            cycle = error.args[1][::-1]
            causes = "".join(f"\n    {graph[user][used]}" for user, used in zip(cycle, cycle[1:], strict=False))
            yield f"{source}: {' -> '.join(cycle)}{causes}"


if __name__ == "__main__":
    folders = [Path(argument) for argument in sys.argv[1:]] or sorted(Path(__file__).parents[1].glob("crates/*/src"))
    sys.exit("\n".join(cycle for folder in folders for cycle in find_cycles(folder)) or None)
