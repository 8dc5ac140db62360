"""Sphinx's settings for the manual. Nothing here, or in the site, may use the network."""

import inspect
import re

from sphinx.util import logging

import ctrlbmi as cb

project, release = "ctrlbmi", cb.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"ctrlbmi {release}"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: the prime of A' is no quotation mark

default_role = "py:obj"  # `Design` in a docstring is a link
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"  # the docstrings give the types
autodoc_default_options = {"members": True, "inherited-members": "Model"}
napoleon_use_ivar = True
napoleon_use_rtype = False


def expand_gallery(app, name, source):
    """Put each script below its link, and let a click on a picture enlarge it."""
    if name == "gallery":
        script = r"\g<0>\n\n```{literalinclude} \1\n```"
        source[0] = re.sub(r"Script: \[.*\]\((.*)\)", script, source[0])
        picture = r"```{image} \2\n:alt: \1\n:width: 100%\n```"
        source[0] = re.sub(r"!\[(.*)\]\((.*)\)", picture, source[0])


def hide_private_constructor(app, what, name, obj, options, signature, returns):
    """A class with private fields is made by the package, so its arguments are not shown."""
    if what == "class" and re.search(r"[( ]_\w", signature or ""):
        return "", None
    return None


def drop_package_docstring(app, what, name, obj, options, lines):
    """It is about lazy imports, which are of no interest to users."""
    if obj is cb:
        lines.clear()


def skip_foreign(app, what, name, obj, skip, options):
    """Leave out what our classes inherit from other packages, as `Parameter` does from sympy."""
    function = getattr(obj, "fget", obj)
    return skip or not (getattr(function, "__module__", None) or "").startswith("ctrlbmi")


def check_reference(app, env):
    """Warn of each public name that the generated reference lacks."""
    documented = env.get_domain("py").objects
    for module in (cb, cb.goals, cb.builders, cb.examples):
        for name in module.__all__:
            full = f"{module.__name__}.{name}"
            if full not in documented and not inspect.ismodule(getattr(module, name)):
                logging.getLogger(__name__).warning("%s is not in api.rst", full)


def setup(app):
    app.connect("source-read", expand_gallery)
    app.connect("autodoc-process-signature", hide_private_constructor)
    app.connect("autodoc-process-docstring", drop_package_docstring)
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("env-check-consistency", check_reference)
