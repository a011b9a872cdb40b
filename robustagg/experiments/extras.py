"""The optional dependencies."""

from importlib.util import find_spec

_PACKAGES = {"sklearn": "scikit-learn", "PIL": "pillow", "charset_normalizer": "charset-normalizer"}


class MissingExtra(ImportError):
    """Something that only the `experiments` extra installs is needed."""


def require(*modules: str) -> None:
    missing = [_PACKAGES.get(module, module) for module in modules if find_spec(module) is None]
    if missing:
        raise MissingExtra(
            f"this needs {', '.join(missing)}. Install robustagg[experiments]: "
            'in its source folder, run pip install ".[experiments]"'
        )
