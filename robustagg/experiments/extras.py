"""Check for the optional dependencies, which the `experiments` extra installs."""

from importlib.util import find_spec

# The names under which pip knows the modules, where they differ.
_PACKAGE_NAMES = {
    "charset_normalizer": "charset-normalizer",
    "dateutil": "python-dateutil",
    "PIL": "pillow",
    "sklearn": "scikit-learn",
}


class MissingExtra(ImportError):
    """Something that only the `experiments` extra installs is needed."""


def require(*modules: str) -> None:
    """Raise `MissingExtra`, with advice on what to install, unless all of these top-level modules are installed."""
    missing = [_PACKAGE_NAMES.get(module, module) for module in modules if find_spec(module) is None]
    if missing:
        raise MissingExtra(
            f"this needs {', '.join(missing)}. Install robustagg[experiments]: "
            'in its source folder, run pip install ".[experiments]"'
        )
