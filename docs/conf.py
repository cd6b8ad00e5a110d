"""Settings of the site that `make docs` builds. The tutorials run as it does."""

import os
import re
from pathlib import Path

from docutils import nodes

import tsbart_jax

project, release = "tsbart-jax", tsbart_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False
html_static_path, html_css_files = ["_static"], ["site.css"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "force", 1200, True
nb_merge_streams = True
nb_output_stderr = "error"  # so a tutorial whose fit warns fails the build
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "groupwise", True
napoleon_use_rtype, strip_signature_backslash = False, True  # the latter keeps the _ of kappa_
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"


def with_the_readme(app, name, source):
    """The first page is the README, whose links start from the folder above.

    The notebook is a file to download, and no page.
    """
    if name == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text()
        readme = re.sub(r"\]\((?!docs/)", "](../", readme).replace("](docs/", "](")
        source[0] = readme + source[0][source[0].index("```{toctree}") :]
    source[0] = source[0].replace("](../examples/colab", "](path:../examples/colab")


def without_progress_bars(app, tree, name):
    for block in list(tree.findall(nodes.literal_block)):
        if "stream" in block["classes"]:
            text = re.sub(r".*sweeps(/s)?\]\s*", "", block.astext().replace("\r", "\n")).strip()
            kept = [nodes.literal_block(text, text, **block.attributes)] if text else []
            block.parent.replace(block, kept)


def without_scikit_learns_own(app, what, name, member, skip, options):
    return skip or re.fullmatch(r"set_\w+_request|get_metadata_routing", name) is not None


def setup(app):
    app.connect("source-read", with_the_readme)
    app.connect("doctree-resolved", without_progress_bars)
    app.connect("autodoc-skip-member", without_scikit_learns_own)
