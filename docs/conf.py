"""Settings of Sphinx, which builds the manual as a site: sphinx-build -W docs site"""

import hyperftir

project = "hyperftir"
release = hyperftir.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "imported-members": True}
