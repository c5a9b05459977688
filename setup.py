"""What Beam's --setup_file builds for remote workers. The metadata is in pyproject.toml."""

from setuptools import setup

setup()
