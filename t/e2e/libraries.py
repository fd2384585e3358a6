"""Client libraries from the distribution, which may be missing."""
import importlib

from harness import missing


def library(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return missing(f"Python's {name}")


def django_cache(settings):
    """The back end for one entry of Django's CACHES."""
    module, name = settings["BACKEND"].rsplit(".", 1)
    return getattr(library(module), name)(settings["LOCATION"], settings)
