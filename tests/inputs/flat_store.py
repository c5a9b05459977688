"""A stand-in for an object store."""

import os

from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.localfilesystem import LocalFileSystem


class FlatStore(LocalFileSystem):
    """Local files under `flat://`, listed by prefix as an object store lists them."""

    @classmethod
    def scheme(cls):
        return "flat"

    def has_dirs(self):
        return False

    def _list(self, prefix):
        prefix = prefix.removeprefix("flat:/")
        for parent, _, names in os.walk(os.path.dirname(prefix)):
            for path in (os.path.join(parent, name) for name in names):
                if path.startswith(prefix):
                    yield self.metadata("flat:/" + path)

    def metadata(self, path):
        status = os.stat(path.removeprefix("flat:/"))
        return FileMetadata(path, status.st_size, status.st_mtime)

    def exists(self, path):
        return os.path.isfile(path.removeprefix("flat:/"))

    def open(self, path, *args, **kwargs):
        return open(path.removeprefix("flat:/"), "rb")
