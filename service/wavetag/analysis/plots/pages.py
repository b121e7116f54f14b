"""What the reports share: each is one HTML file that needs nothing beside it."""

import base64
import io
from typing import Any

import jinja2
from matplotlib.figure import Figure

from wavetag.software import SOFTWARE


def embedded(figure: Figure) -> str:
    image = io.BytesIO()
    if layout := figure.get_layout_engine():  # `savefig` would draw all twice for it
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(image, format="png")
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def render(template: str, **values: Any) -> str:
    """All text is escaped, whatever file or packet it came from."""
    loader = jinja2.PackageLoader("wavetag.analysis", "")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return pages.get_template(template).render(version=SOFTWARE, **values)
