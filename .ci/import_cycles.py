"""Fails if files in src/ import each other in a circle. A name counts for the file that defines it."""

import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]

SOURCE = Path(__file__).parents[1] / "src"


def module_of(file: Path) -> Module:
    parts = file.relative_to(SOURCE).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def code_of(file: Path) -> str:
    """Without comments, and without the tests at its end."""
    code = re.sub(r"//.*", "", file.read_text())
    return code.split("#[cfg(test)]\nmod tests {")[0]


def paths_in(code: str) -> Iterator[list[str]]:
    for stem, names in re.findall(r"\buse ([\w:]+)::\{([^}]*)\}", code):
        for name in re.findall(r"(?:^|,)\s*([\w:]+)", names):
            yield [*stem.split("::"), *name.split("::")]
    for path in re.findall(r"\buse ([\w:]+)(?: as \w+)?;", code):
        yield path.split("::")
    for path in re.findall(r"(?<!use )\b((?:crate|super)(?:::\w+)+)", code):
        yield path.split("::")


FILES = {module_of(file): file for file in SOURCE.rglob("*.rs") if file.stem not in ("main", "tests")}
CODE = {module: code_of(file) for module, file in FILES.items()}


def definer(module: Module, path: list[str]) -> Module | None:
    """The module that defines what `path` names in `module`; None for another crate's."""
    if path[0] not in ("crate", "super", "self") and (*module, path[0]) not in FILES:
        return None
    for name in path:
        if name == "crate":
            module = ()
        elif name == "super":
            module = module[:-1]
        elif (*module, name) in FILES:
            module = (*module, name)
        elif name != "self":
            imports = "".join(re.findall(r"\buse [^;]*;", CODE[module]))
            imported = [other for other in paths_in(imports) if other[-1] == name]
            return definer(module, imported[0]) if imported else module
    return module


def imports_of(module: Module) -> set[Module]:
    # Re-exporting a name is not using it.
    code = re.sub(r"\bpub(\(\w+\))? use [^;]*;", "", CODE[module])
    found = (definer(module, path) for path in paths_in(code))
    return {other for other in found if other is not None and other != module}


def main() -> None:
    graph = {module: imports_of(module) for module in FILES}
    circles = 0
    while True:
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            circle: list[Module] = error.args[1][::-1]
            print(" -> ".join(str(FILES[module].relative_to(SOURCE)) for module in circle))
            graph[circle[0]].remove(circle[1])
            circles += 1
        else:
            sys.exit(f"error: {circles} circles of imports" if circles else 0)


main()
