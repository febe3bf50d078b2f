"""Sphinx settings. Neither the build nor the built pages need the network."""

import importlib
import inspect
import re
import sys
import tomllib
from pathlib import Path

from sphinx.ext.napoleon import GoogleDocstring
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))  # document this checkout, whichever one is installed

project = "mfg-egta"
release = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3  # so that links to headings work as they do on GitHub
default_role = "literal"  # docstrings mark code with single backticks
smartquotes_action = "D"  # dashes only: the quotes in docstrings mark strings

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more than array types do
autodoc_inherit_docstrings = False
napoleon_use_param = False  # keeps "low, high: ..." as one entry
napoleon_custom_sections = [("Attributes", "params_style")]  # likewise, and without types

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False


def markdown_to_rst(lines):
    """Translate the Markdown that docstrings use: headings, and lists right after a paragraph."""
    text = "\n".join(lines)
    text = re.sub(r"^#+ (.*)$", r".. rubric:: \1\n", text, flags=re.MULTILINE)
    text = re.sub(r"^(\S.*:)\n(?=- )", r"\1\n\n", text, flags=re.MULTILINE)
    # Arguments may follow a sentence in place of "Args:".
    text = re.sub(r"^(\w+ .* .*:)\n(?=    \w+: )", r"\1\n\nArgs:\n", text, flags=re.MULTILINE)
    # In "horizon: T. Rewards are ...", the letter does not number a list.
    text = re.sub(r"^( +\w[\w, ]*: [A-Za-z])\.(?=\s|$)", r"\1\\.", text, flags=re.MULTILINE)
    return text.split("\n")


class Catalog(SphinxDirective):
    """`.. catalog:: game` documents each built-in game, under the name by which users choose it."""

    required_arguments = 1

    def run(self):
        from egta.cli.display import option_defaults
        from egta.settings.config import CATALOGS

        lines = []
        for name, factory in CATALOGS[self.arguments[0]].items():
            docstring = markdown_to_rst(inspect.getdoc(factory).splitlines())
            defaults = [f"``{key}={value!r}``" for key, value in option_defaults(name, factory)]
            lines += [f"``{name}``", "-" * (len(name) + 4), ""]
            lines += [*GoogleDocstring(docstring, self.config).lines(), ""]
            lines += [f":Defaults: {', '.join(defaults)}" if defaults else "It has no options.", ""]
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def _process_docstring(app, what, name, obj, options, lines):
    lines[:] = markdown_to_rst(lines)


def _process_signature(app, what, name, obj, options, signature, returns):
    """Show what a call returns, and hide a constructor that is not for users."""
    if what == "class" and re.search(r"\b_\w", signature or ""):
        return "", None
    if what in ("function", "method"):
        annotation = inspect.get_annotations(obj).get("return")
        returned = getattr(annotation, "__name__", annotation)
        if isinstance(returned, str) and returned not in ("Any", "None"):
            return signature, returned.strip("'")
    return None


def _require_public_names(app, env):
    """Warn of a name in a package's `__all__` that no page documents."""
    documented = env.get_domain("py").objects
    packages = [importlib.import_module(name) for name in ("egta", "mfg_envs", "oracles")]
    paths = {f"{p.__name__}.{name}": getattr(p, name) for p in packages for name in p.__all__}
    covered = [public for path, public in paths.items() if path in documented]
    for path, public in paths.items():
        if public not in covered:
            logging.getLogger(__name__).warning("%s is missing from docs/api/", path)


def setup(app):
    app.add_directive("catalog", Catalog)
    app.connect("autodoc-process-docstring", _process_docstring, priority=400)  # before napoleon
    app.connect("autodoc-process-signature", _process_signature)
    app.connect("env-check-consistency", _require_public_names)
