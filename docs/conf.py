"""The settings of Sphinx, which `make docs` runs. The site loads nothing from the network."""

import treeloop

project = "treeloop"
release = treeloop.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3  # the same that the repository's viewer makes

default_role = "code"  # docstrings put names in single backticks, as Markdown does
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # they name internal aliases, and each docstring says what is wanted
napoleon_use_ivar, napoleon_attr_annotations = True, False
smartquotes_action = "D"  # only dashes: a value such as "plain" must be copied as it stands
maximum_signature_line_length = 80

html_theme = "furo"
html_title = f"treeloop {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_show_search_summary = False  # a browser fetches none from a folder
html_static_path, html_css_files = ["site.css"], ["site.css"]
