"""Whether a solver's package can be used, and the global state that it would change."""

import contextlib
import functools
import importlib
import random
import sys
import threading
from collections.abc import Iterator

_CVXOPT_OPTIONS = threading.Lock()


def missing(package: str, extra: str | None) -> str | None:
    """Return why this package cannot be imported and how to get it, or None if it can."""
    install = f"pip install 'sparsefir[{extra}]'" if extra else f"pip install {package}"
    state = None if package in sys.modules else random.getstate()
    try:
        importlib.import_module(package)
    except Exception as error:  # a damaged binary wheel can raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            return f"the package {package} is not installed. Run: {install}"
        return f"the package {package} fails to import ({error}). Reinstall it with: {install}"
    if state:  # PICOS draws a number as it is imported
        random.setstate(state)
    return None


@contextlib.contextmanager
def cvxopt_options_kept() -> Iterator[None]:
    """Set aside CVXOPT's global options, which PICOS and CVXPY use and overwrite."""
    from cvxopt.solvers import options

    with _CVXOPT_OPTIONS:
        saved = dict(options)
        options.clear()
        try:
            yield
        finally:
            options.clear()
            options.update(saved)


def unlicensed_mosek() -> str | None:
    """Return why MOSEK has no licence here, or None if it has one.

    MOSEK's own message is left out, since it holds the user's paths.
    """
    import mosek

    try:
        _check_licence()
    except mosek.Error as error:
        if error.errno == mosek.rescode.err_missing_license_file:
            remedy = (
                "Put the license file at ~/mosek/mosek.lic, or name it in MOSEKLM_LICENSE_FILE."
            )
        else:
            remedy = f"MOSEK says: {mosek.Env.getcodedesc(error.errno)[1]}"
        return f"MOSEK has no usable licence ({error.errno}). {remedy}"
    return None


@functools.cache  # only a success is remembered, so a licence may be added later
def _check_licence() -> None:
    import mosek

    with mosek.Env() as environment:
        for feature in mosek.feature.pts, mosek.feature.pton:
            environment.checkoutlicense(feature)
