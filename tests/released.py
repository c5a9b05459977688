"""The programs of earlier releases, as users have copied them."""

import importlib.util

from tests.support import ROOT


def released_program(commit, name):
    """It is no importable module, so Beam pickles its functions whole, as those of a script."""
    path = ROOT / "tests" / "fixtures" / f"pipelines-{commit}" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(f"{name}_{commit}", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
