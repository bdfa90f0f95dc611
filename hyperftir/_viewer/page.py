"""The page, whole in one text: the viewer, Leaflet, and one source of data. All other text goes through `escape`."""

import json
import re
from base64 import b64encode
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from hyperftir._model.cube import Cube
from hyperftir._viewer.about import facts_of

_SETTINGS = '<details><summary>The instrument\'s settings</summary><table id="settings">{}</table></details>'


def asset(package: str, name: str) -> str:
    return files(package).joinpath(name).read_text(encoding="utf-8")


def _leaflet() -> tuple[str, str]:
    """Read Leaflet's script and style, with nothing left that a browser, or a mail filter, would take for a link."""
    script, style = (asset("xstatic.pkg.leaflet", f"data/leaflet.{kind}") for kind in ("js", "css"))
    script = script.partition("//# sourceMappingURL")[0].replace("https://", "").replace("://", ":\\/\\/")
    return script, re.sub(r"(?s)/\*.*?\*/|[\w-]+: url\(.*?\);", "", style)


def _modules(source: str) -> dict[str, str]:
    """The scripts by name, each as an address that holds it, for an import map. One of two stands as "source"."""
    texts = {each.name: each.read_text(encoding="utf-8") for each in files(__package__).joinpath("scripts").iterdir()}
    sources = {name: texts.pop(name) for name in ("live.js", "previews.js")}
    # Such an address has no folder, so the scripts find one another by their bare names.
    texts = {name: text.replace('from "./', 'from "') for name, text in (texts | {"source": sources[source]}).items()}
    return {
        name: f"data:text/javascript;base64,{b64encode(text.encode()).decode()}" for name, text in sorted(texts.items())
    }


def page(
    cube: Cube,
    title: str,
    data: Mapping[str, Any],
    *,
    is_live: bool,
    head: str = "",
    above: str = "",
    below: str = "",
) -> str:
    """Return the page: a server's if it `is_live`, and else a report's. `head`, `above` and `below` are more HTML."""
    library, style = _leaflet()
    modules = _modules("live.js" if is_live else "previews.js")
    settings = _rows(_vendor_settings(cube))
    recipe = f'<table id="recipe">{_rows(cube.describe())}</table>{settings and _SETTINGS.format(settings)}'
    return Template(asset(__package__, "page.html")).substitute(
        title=escape(title),
        reach="img-src data: 'self'; connect-src 'self'" if is_live else "img-src data:",
        kind="live" if is_live else "report",
        facts="".join(f"<li>{escape(fact)}</li>" for fact in facts_of(cube)),
        head=head,
        above=above,
        below="" if is_live else f'{below}<h2>Recipe and sources</h2><section class="panel">{recipe}</section>',
        recipe=recipe if is_live else "",
        style=style + asset(__package__, "page.css") + asset(__package__, "viewer.css"),
        library=library,
        modules=json.dumps({"imports": modules}),
        # Named all at once, they are compiled side by side, and not each after the one that imports it.
        imports="".join(f'import "{name}";' for name in ["main.js", *modules]),
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),
    )


def _vendor_settings(cube: Cube) -> dict[str, str]:
    try:
        steps = [
            step for method in json.loads(cube.labels.attrs["vendor_settings"]).values() for step in method.items()
        ]
        return {f"{name}: {key}": value for name, settings in steps for key, value in settings.items() if value.strip()}
    except (KeyError, AttributeError, TypeError, ValueError):  # absent, or changed by the user
        return {}


def _rows(table: dict[str, str]) -> str:
    rows, room = [], 200_000
    for key, value in table.items():
        rows.append(f"<tr><th>{escape(key[:200])}</th><td>{escape(value[:2000])}</td></tr>")
        room -= len(rows[-1].encode(errors="replace"))
        if room < 0:
            break
    return "".join(rows)
