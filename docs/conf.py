"""Builds the manual with Sphinx: `make docs`."""

project, html_title, html_theme = "wavetag", "wavetag", "furo"
extensions, myst_heading_anchors, html_show_copyright = ["myst_parser"], 3, False
highlight_language, html_static_path, html_css_files = "text", ["style"], ["tables.css"]
smartquotes = False  # they would turn the two hyphens of a flag into a dash

_MENU = {
    "Start": "tutorial",
    "Guides": "guides/ array daq filter grand deploy shift season flux python",
    "Concepts": "concepts/ frame traces front search errors cuts veto score builder detector "
    "glossary",
    "Reference": "reference/ commands settings packets tags metrics python files service",
    "Measurements": "validation performance",
    "The code": "contributing/ index architecture",
}


def _add_menu(_app, page, source):
    """Here and not in the first page, which must also read well as a plain file."""
    for caption, text in _MENU.items() if page == "index" else ():
        folder, slash, names = text.rpartition("/")
        pages = "\n".join(folder + slash + name for name in names.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", _add_menu)
