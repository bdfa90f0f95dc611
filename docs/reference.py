"""Writes docs/api.md from the docstrings of the public names."""

import inspect
import re
import textwrap
from pathlib import Path

import hyperftir

PAGE = Path(__file__).with_name("api.md")
MODULES = (hyperftir, hyperftir.radiometry, hyperftir.simulate)
_TOP = """# API reference

[The Python API](python.md) shows these at work. `python docs/reference.py` writes this page from the docstrings, and
the tests run each example in an empty folder, after these imports:

```python
import numpy as np
import xarray as xr

from hyperftir import *
from hyperftir.radiometry import *
from hyperftir.simulate import *
```
"""


def public(module: object) -> dict[str, object]:
    return {name: found for name in module.__all__ if callable(found := getattr(module, name))}


def _signature(name: str, function: object) -> str:
    if inspect.isclass(function) and issubclass(function, Exception):
        return f"class {name}({function.__base__.__name__})"
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    text = name + str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return textwrap.fill(text, 110, subsequent_indent="    ", break_on_hyphens=False)


def _markdown(docstring: str) -> str:
    summary, *rest = re.split(r"\n\n(\w+)\n-+\n", docstring)
    parts = [summary]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
        elif title == "Returns":
            parts.append(f"It returns: {body}")
        else:
            rows = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", body, re.M)
            table = [f"| `{name}` | {' '.join(text.split())} |" for name, text in rows]
            parts.append("\n".join([f"| {title} | |", "|---|---|", *table]))
    return "\n\n".join(parts).replace("```", "\0").replace("``", "`").replace("\0", "```")


def page() -> str:
    parts = [_TOP.strip()]
    for module in MODULES:
        parts.append(f"## {module.__name__}")
        for name, found in public(module).items():
            members = {
                f"{name}.{key}": each for key, each in vars(found).items() if key[0] != "_" and inspect.isfunction(each)
            }
            for title, each in {name: found, **members}.items():
                parts += [f"### {title}", f"```text\n{_signature(title, each)}\n```", _markdown(inspect.getdoc(each))]
    return "\n\n".join(parts).replace("(self, ", "(") + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
