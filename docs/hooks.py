"""What the site needs beyond its plugins, so that the pages can stay plain Markdown."""

import html
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jupytext
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import bayes_plugin as bp

ROOT = Path(__file__).parents[1]
SHELL_TUTORIAL = "06_command_line.sh"
PRIVATE_PATH = r'(?<=-name">)bayes_\w+\._[\w.]+\.'  # of a class that is only ever returned
MATHS = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'


def on_startup(**_):
    warnings.simplefilter("error", bp.BayesWarning)


def on_files(files, config):
    start = (
        (ROOT / "README.md")
        .read_text()
        .replace("](docs/", "](")
        .replace("](CONTRIBUTING.md", "](contributing.md")
        .replace("](tutorials", "](../tutorials")
    )
    files.append(File.generated(config, "index.md", content=start))
    contributing = (ROOT / "CONTRIBUTING.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "contributing.md", content=contributing))
    files.append(File.generated(config, "shell-tutorial.md", content=_shell_tutorial()))
    return files


def on_page_markdown(markdown, **_):
    """Links to the tutorials' scripts lead to their pages, where output is plain text."""
    markdown = markdown.replace("{.shell .mkd-glr", "{.text .mkd-glr")
    markdown = re.sub(r' srcset="[^"]*"', "", markdown)  # it assumes a folder for each page
    markdown = markdown.replace(f"](../tutorials/{SHELL_TUTORIAL})", "](shell-tutorial.md)")
    markdown = markdown.replace("](../tutorials)", "](tutorials/index.md)")
    return re.sub(r"\]\(\.\./(tutorials/\w+)\.py\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    """Browsers typeset MathML themselves, with no script to fetch."""

    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    content = re.sub(PRIVATE_PATH, "", content)
    return re.sub(MATHS, typeset, content, flags=re.DOTALL)


def _shell_tutorial():
    """The gallery runs only Python, so the shell tutorial's output is gathered here."""
    parts, path = [], f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(ROOT / "tutorials" / "probe.xbb", folder)
        for cell in jupytext.read(ROOT / "tutorials" / SHELL_TUTORIAL).cells:
            if cell.cell_type == "markdown":
                parts.append(cell.source)
                continue
            output = subprocess.check_output(
                ["bash", "-ec", cell.source], cwd=folder, env=os.environ | {"PATH": path}, text=True
            )
            parts.append(f"```sh\n{cell.source}\n```\n\n```text\n{output}```")
    return "\n\n".join(parts)
