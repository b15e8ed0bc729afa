"""The programs of the manual: the examples of each page, in their order."""

import os
import re
import subprocess
import sys


def pages(root):
    return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def programs(root):
    return {page.name: examples(page) for page in pages(root) if examples(page)}


def python(folder, *words, is_optimised=False):
    """conftest.py turns XLA's optimiser off, for the processes that tests start too."""
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    environment |= {"XLA_FLAGS": ""} if is_optimised else {}
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "text": True}
    return subprocess.run([sys.executable, *words], check=True, **options).stdout


def run(program, folder, is_optimised=False):
    """In a process of its own, where a warning is an error."""
    (folder / "example.py").write_text(program)
    # pyparsing's complaints about an older matplotlib are both a UserWarning and a deprecation.
    filters = "-Werror::UserWarning", "-Werror::RuntimeWarning", "-Wignore::DeprecationWarning"
    return python(folder, *filters, "example.py", is_optimised=is_optimised)
