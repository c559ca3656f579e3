"""zarr sums the arrays of a group. With a second argument it first writes one, mostly empty."""

import sys

import numpy as np
import zarr

if sys.argv[2:]:
    array = zarr.open_group(sys.argv[1], mode="w").create_array(
        "sparse", shape=(400, 400), chunks=(100, 100), dtype="int64"
    )
    array[:100, :200] = np.arange(20_000).reshape(100, 200)
group = zarr.open_group(sys.argv[1], mode="r")
print({name: int(array[:].sum()) for name, array in group.arrays()})
