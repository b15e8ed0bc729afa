"""The packages that only tables and plots need."""

import importlib.util


def require(*packages: str) -> None:
    """Say what to install, if one of `packages` is missing."""
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise ImportError(
                f"Tables and plots need {package}, from the `plots` extra: "
                "pip install jinja2 matplotlib openpyxl pandas pyarrow"
            )
