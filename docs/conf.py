"""Sphinx settings of the manual."""

import functools
import re
import warnings

from astropy.utils.exceptions import AstropyUserWarning
from numpydoc.xref import DEFAULT_LINKS
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective
from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import exclude_patterns, extensions, intersphinx_mapping

import dkomatch
from dkomatch.io.conventions import ALL_BITS, CONVENTIONS, Role

project = 'dkomatch'
author = 'The dkomatch developers'
project_copyright = author
version = release = dkomatch.__version__

# These would name the private modules that define the public objects, need Graphviz, or do nothing.
UNWANTED_EXTENSIONS = (
    'sphinx.ext.inheritance_diagram',
    'sphinx.ext.viewcode',
    'sphinx_astropy.ext.changelog_links',
    'sphinx_astropy.ext.missing_static',
    'sphinx_automodapi.automodapi',
    'sphinx_automodapi.smart_resolver',
)
extensions = [name for name in extensions if name not in UNWANTED_EXTENSIONS]
extensions += ['sphinx.ext.autosummary', 'sphinx_gallery.gen_gallery']
# Without this, a reader needs the network to see the equations.
extensions.append('sphinx-mathjax-offline')

exclude_patterns += ['_templates', 'examples']
templates_path = ['_templates']
intersphinx_mapping = {
    **{name: intersphinx_mapping[name] for name in ('astropy', 'matplotlib', 'numpy', 'python')},
    'photutils': ('https://photutils.readthedocs.io/en/stable/', None),
}

autoclass_content = 'class'
autodoc_member_order = 'groupwise'
autodoc_typehints = 'none'  # The docstrings give the types, under their public names.
# In a type, only our own classes become links: numpydoc's default links fail without a network.
numpydoc_xref_param_type = True
numpydoc_xref_ignore = 'all'
numpydoc_xref_aliases = {word: word for word in DEFAULT_LINKS} | {
    name: f'dkomatch.{name}' for name in dkomatch.__all__ if name[0].isupper()
}
toc_object_entries_show_parents = 'hide'

html_title = f'dkomatch {release}'
html_static_path = ['_static']
html_css_files = ['dkomatch.css']
html_show_sourcelink = False
html_last_updated_fmt = None
# The whole table of contents stands in the sidebar, since it is too long for the header.
html_sidebars = {'**': ['contents']}
html_theme_options = {
    'navbar_center': [],
    'secondary_sidebar_items': ['page-toc'],
    'footer_start': ['copyright'],
    'footer_end': [],
}

sphinx_gallery_conf = {
    'examples_dirs': 'examples',
    'gallery_dirs': 'gallery',
    'within_subsection_order': 'FileNameSortKey',
    'capture_repr': (),
    'download_all_examples': False,
    'min_reported_time': 600,
    'remove_config_comments': True,
    'write_computation_times': False,
}
# A tutorial that makes the package warn fails the build.
warnings.filterwarnings('error', category=AstropyUserWarning)

PUBLIC_MODULES = (dkomatch, dkomatch.datasets, dkomatch.plots)


def is_public(cls):
    return cls.__name__ in dkomatch.__all__


def name_public_bases(app, name, cls, options, bases):
    """Show base classes under their public names, and leave out the private ones."""
    bases[:] = [
        f':class:`~dkomatch.{base.__name__}`' if is_public(base) else base
        for base in bases
        if is_public(base) or not base.__module__.startswith('dkomatch')
    ] or [object]


def public_names(target, current_class):
    """Yield what a short reference may mean, such as a member that a class inherits."""
    for module in PUBLIC_MODULES:
        yield f'{module.__name__}.{target}'
    owner, _, member = target.removeprefix('dkomatch.').rpartition('.')
    cls = getattr(dkomatch, owner or current_class or '', None)
    for base in filter(is_public, getattr(cls, '__mro__', ())):
        yield f'dkomatch.{base.__name__}.{member}'
        # What a docstring lists under Attributes has no anchor of its own.
        if re.search(rf'^ *{re.escape(member)} : ', base.__doc__, re.MULTILINE):
            yield f'dkomatch.{base.__name__}'


def link_short_reference(app, env, node, content):
    """Make links of references such as `PSF` and `ConvexMatcher.fit`, on any page."""
    if node.get('refdomain') != 'py':
        return None
    resolve = functools.partial(env.get_domain('py').resolve_xref, env, node['refdoc'], app.builder)
    names = public_names(node['reftarget'], node.get('py:class'))
    return next(filter(None, (resolve('obj', name, node, content) for name in names)), None)


def warn_of_missing_names(app, env):
    """Make sure that the API reference lists every public name."""
    public = {f'{module.__name__}.{name}' for module in PUBLIC_MODULES for name in module.__all__}
    for name in sorted(public - set(env.get_domain('py').objects)):
        logging.getLogger(__name__).warning('%s is public, but missing from api.rst.', name)


def literals(words, joint=', '):
    return joint.join(f'``{word}``' for word in words.split())


def describe_rules(convention):
    """Yield a sentence for each rule of a convention."""
    marks = [
        literals(keys, ' or ') + ('' if values == '*' else f' = {literals(values, " or ")}')
        for keys, values in convention.marks.items()
    ]
    if marks:
        yield f'Known by {" and ".join(marks)}.'
    for role, words in convention.names.items():
        yield f'{role[0].upper()}{role[1:]}: {literals(words)}.'
    for role, words in convention.noise_files.items():
        yield f'{role.capitalize()}, in the name of a file: {literals(words)}.'
    if convention.weight is not Role.WEIGHT:
        yield f'A weight map is a {convention.weight}.'
    if (bits := convention.bad_bits) != ALL_BITS:
        values = ', '.join(str(1 << n) for n in range(64) if max(bits, ~bits) >> n & 1)
        yield f'Bad flags: {"all but " if bits < 0 else ""}{values}.'
    if convention.bad_planes:
        yield f'Bad planes: {literals(convention.bad_planes)}.'
    if convention.fwhm:
        yield f'FWHM: {literals(" ".join(convention.fwhm))}.'
    if convention.remark:
        yield convention.remark


class SupportedProducts(SphinxDirective):
    """The table of conventions that the package reads files by."""

    def run(self):
        lines = ['.. list-table::', '   :header-rows: 1', '   :widths: 18 57 25', '']
        lines += ['   * - Product', '     - Rules', '     - Source']
        for one in sorted(CONVENTIONS, key=lambda one: one.product.lower()):
            rules = '\n       '.join(f'| {rule}' for rule in describe_rules(one))
            lines += [f'   * - {one.product}', f'     - {rules}', f'     - {one.source}']
        return self.parse_text_to_nodes('\n'.join(lines))


def setup(app):
    app.add_directive('supported-products', SupportedProducts)
    app.connect('env-check-consistency', warn_of_missing_names)
    app.connect('autodoc-process-bases', name_public_bases)
    app.connect('missing-reference', link_short_reference)
