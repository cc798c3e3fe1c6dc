"""Sphinx's settings. Formulas become MathML as the site is built, so reading it needs no network."""

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import PythonLexer, TextLexer

from sir_pipeline import __version__

project, release = "sir-pipeline", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
default_role = "literal"
html_theme, html_title = "furo", project
html_math_renderer = "mathml"
html_show_copyright = False


def _inline(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block(writer, node):
    writer.body.append(f"<p>{convert(node.astext(), display='block')}</p>")
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    app.add_lexer("csv", TextLexer)
    app.add_lexer("snakemake", PythonLexer)
