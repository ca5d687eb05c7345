"""Sphinx's settings. The examples in the pages are doctests, which pytest runs."""

import blockreg

project, author, release = "blockreg", "The blockreg developers", blockreg.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "figures"]
default_role = "code"
html_theme = "furo"
html_title = "blockreg"
html_show_copyright = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
