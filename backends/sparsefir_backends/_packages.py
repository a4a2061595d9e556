"""Whether a solver's package can be used."""

import importlib


def missing(package: str, extra: str | None) -> str | None:
    """Return why this package cannot be imported and how to get it, or None if it can."""
    install = f"pip install 'sparsefir[{extra}]'" if extra else f"pip install {package}"
    try:
        importlib.import_module(package)
    except Exception as error:  # a damaged binary wheel can raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            return f"the package {package} is not installed. Run: {install}"
        return f"the package {package} fails to import ({error}). Reinstall it with: {install}"
    return None
