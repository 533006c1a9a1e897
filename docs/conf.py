"""The site: ``make docs``. It runs no example, and fetches nothing when built or read."""

import re
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import pymc_normality

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))
from docs.pages import script  # noqa: E402

# Kept here, so that the pages stay plain Markdown. A page that is not listed fails the build.
CONTENTS = {
    "Worked cases": [
        "cases/regression",
        "cases/mixed_model",
        "cases/funnel",
        "cases/separation",
        "cases/change_point",
        "cases/harm",
        "cases/power",
    ],
    "Using it": [
        "reading_a_report",
        "questions",
        "tail_probabilities",
        "corrected_draws",
        "sample_arguments",
        "hierarchies",
        "discrete",
        "loo",
        "reparameterize",
        "priors",
        "clients",
        "many_data_sets",
        "calibration",
        "reports",
        "labels",
    ],
    "Looking closer": ["check_draws", "curvature", "influence", "third_order", "hodges"],
    "How it is computed": [
        "verdict",
        "modes",
        "formulas",
        "prior_formulas",
        "papers",
        "accuracy",
        "speed",
    ],
    "Reference": ["reference", "stored_format", "architecture", "tape"],
}

project, release = "pymc_normality", pymc_normality.__version__
extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]
templates_path = ["_theme/templates"]
exclude_patterns = ["_theme"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quoted words are often Python strings
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in the user's words
napoleon_google_docstring = False
# These keep an entry such as "khat, ess : float" whole.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False
python_maximum_signature_line_length = 80

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_theme/manual.css"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = html_show_sphinx = html_use_index = False


def _additions(app: Sphinx, name: str, source: list[str]) -> None:
    """The navigation, and each worked case as a script to download."""
    if name == "index":
        for caption, pages in CONTENTS.items():
            options = ["```{toctree}", ":hidden:", f":caption: {caption}"]
            source[0] += "\n".join(["", *options, *pages, "```", ""])
    elif name.startswith("cases/"):
        path = HERE / "generated" / f"{Path(name).name}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(script(source[0]), encoding="utf-8")
        source[0] += f"\n[Download this case as a script](../generated/{path.name}).\n"


def _link_names(app: Sphinx, tree: nodes.document) -> None:
    """Link each ``pmn.name`` in running text, and each class of ours among a docstring's types."""
    for kind, pattern in ((nodes.literal, r"pmn\.([\w.]+)"), (nodes.emphasis, r"([A-Z]\w+)$")):
        for node in list(tree.findall(kind)):
            found = re.match(pattern, node.astext())
            if found and isinstance(node.parent, nodes.paragraph):
                target = {"refdomain": "py", "reftype": "obj", "reftarget": f"{project}.{found[1]}"}
                node.replace_self(pending_xref("", node.deepcopy(), **target))


def _inline(writer: Any, node: nodes.Element) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _displayed(writer: Any, node: nodes.Element) -> None:
    writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Formulas become MathML, which browsers draw with no script and no download."""
    app.add_html_math_renderer("mathml", (_inline, None), (_displayed, None))
    app.connect("source-read", _additions)
    app.connect("doctree-read", _link_names)
