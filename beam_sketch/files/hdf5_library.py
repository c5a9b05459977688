"""h5py, which is an extra."""

from typing import Any

from beam_sketch.core.errors import OptionError


def load_h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise OptionError(
            "HDF5 files need h5py, on the workers too. Run: pip install 'beam-sketch[hdf5]'"
        ) from None
    return h5py
