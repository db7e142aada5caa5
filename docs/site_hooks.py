"""MkDocs hooks that let the same Markdown serve both GitHub and the site.

They typeset GitHub's forms of LaTeX as MathML, which browsers draw with no script. They also bring
in the files outside docs/ to which the manual links.
"""

import html
import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
OUTSIDE = "CONTRIBUTING.md", "train/README.md", "models/*.md", "models/*.toml"
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!https?:)[\w./-]+\.\w+(?=[#)])")
BLOCK_MATH = re.compile(r'<pre class="math"><code>(.*?)</code></pre>', re.DOTALL)
FUNCTION_NAME = re.compile(r"<mi>(?=(?:sin|cos|arcsin|exp|ln)</mi>)")
INLINE_MATH = re.compile(r"\$<code>(.*?)</code>\$")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the files from outside docs/, at the same paths as in the repository."""
    for pattern in OUTSIDE:
        for path in sorted(ROOT.glob(pattern)):
            name = path.relative_to(ROOT).as_posix()
            files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turns links between files of the repository into links between files of the site."""
    folder = Path(page.file.abs_src_path).resolve().parent

    def in_site(link: re.Match[str]) -> str:
        target = (folder / link[0]).resolve()
        name = target.relative_to(DOCS if target.is_relative_to(DOCS) else ROOT)
        return Path(os.path.relpath(name, Path(page.file.src_uri).parent)).as_posix()

    return RELATIVE_LINK.sub(in_site, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Replaces each equation by MathML."""

    def mathml(latex: str, display: str) -> str:
        converted = convert(html.unescape(latex), display=display)
        if "\\" in converted:  # The converter copies a command that it does not know.
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex}")
        return FUNCTION_NAME.sub('<mi class="function">', converted)

    content = BLOCK_MATH.sub(lambda x: f'<div class="math">{mathml(x[1], "block")}</div>', content)
    return INLINE_MATH.sub(lambda x: mathml(x[1], "inline"), content)
