"""Sphinx's settings for scripts/docs. The site needs no server and no other host."""

import re
from itertools import groupby

from docutils import nodes
from latex2mathml.converter import convert

import torchgnep as tg

project = "torchgnep"
release = tg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_update_mathjax = False

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = False
html_show_copyright = False

add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
highlight_language = "none"
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_keyword = False
toc_object_entries_show_parents = "hide"

# Users receive these, and never call their constructors.
RECEIVED = {"Certificate", "Profile", "Progress", "Residuals", "Solution", "Stats"}


def write_formula(translator, node):
    """Write MathML, which browsers render without a script."""
    if isinstance(node, nodes.math_block):
        formula = convert(node.astext(), display="block")
        translator.body.append(f'<div class="math-wrapper">{formula}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def keep_formulas_literal(app, what, name, member, options, lines):
    """Mark a docstring's indented paragraphs as code, up to its first section."""
    marked, in_sections = [], False
    for is_text, group in groupby(lines, bool):
        paragraph = list(group)
        in_sections |= bool(re.fullmatch(r"[A-Z]\w+( Args)?:", paragraph[0]))
        if is_text and paragraph[0].startswith(" ") and not in_sections:
            marked += ["::", ""]
        marked += paragraph
    lines[:] = marked


def hide_constructor(app, what, name, member, options, signature, returned):
    """Leave out the arguments of the classes that users only receive."""
    if what == "class" and (member.__name__ in RECEIVED or member is tg.Status):
        return "", None
    return None


def skip_foreign_and_repeated(app, what, name, member, skip, options):
    """Leave out what torch and Python provide, and what a base class describes."""
    if what == "module":
        return None
    function = getattr(member, "fget", member)
    if not (getattr(function, "__module__", None) or "").startswith("torchgnep"):
        return True
    current = app.env.current_document.autodoc_class
    for base in (tg.Domain, tg.Monitor):
        if name in vars(base) and current != base.__name__:
            return True
    return True if name == "extra_repr" or current == "AMPQP" else None


def setup(app):
    """Register the functions above."""
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    # Before napoleon, whose priority is 500, rewrites the sections.
    app.connect("autodoc-process-docstring", keep_formulas_literal, priority=400)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", skip_foreign_and_repeated)
