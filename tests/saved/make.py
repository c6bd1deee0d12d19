"""Write one small saved result a method, in today's format: ``python -m tests.saved.make``.

Run it once for each new format version. The files of released versions never change: they are what
users have on their disks.
"""

import json
from pathlib import Path

import numpy as np
import torch

import torchdp
from tests.samples import blobs
from torchdp.core.archive import VERSION
from torchdp.loading import with_fit
from torchdp.space.standardized import Standardized

FOLDER = Path(__file__).parent
_ROWS, _ = blobs(n=132, d=4, k=3)
X, NEW_X = _ROWS[:120], _ROWS[120:]
PLANE = np.float32([1, 1, 0, 0])


def as_images(x):
    """Show each row as 16 x 16 stripes."""
    steps = np.arange(16)
    return np.sin(x[:, :1, None] * steps / 20 + x[:, 1:2, None] * steps[:, None] / 20)


def city_blocks(a, b):
    return torch.cdist(a, b, p=1)


def in_units(x):
    """Give each column a unit and an origin of its own."""
    return x * np.float32([1, 100, 0.01, 10]) + np.float32([5, 1000, 0, -300])


def standardized(method, x, metric="euclidean", **options):
    """Fit `x` in other units as ``torchdp cluster --standardize`` does."""
    rows = torch.from_numpy(in_units(x))
    scaling = Standardized.of(rows, metric)
    result = method(scaling.scaled(rows, "x").numpy(), metric=metric, **options)
    return with_fit(result, metric=scaling)


#: Between them, these hold every record that a result can.
FITS = {
    "stclu": lambda x: torchdp.stclu(x, selection="graph", noise=True),
    "stclu_outward": lambda x: torchdp.stclu(x, selection="outward", metric="cosine"),
    "stclu_plane": lambda x: torchdp.stclu(torch.from_numpy(np.r_[x, x[:30]] * PLANE)),
    "stclu_weighted": lambda x: torchdp.stclu(x, sample_weight=np.arange(len(x)) % 3 / 4),
    "stclu_updated": lambda x: torchdp.stclu(x[:90]).update(np.r_[x[90:], x[:30] + 100]),
    "stclu_waited": lambda x: torchdp.stclu(x).update(x[:3] / 9 + 100).update(x[3:9] / 9 + 100),
    "dpc": lambda x: torchdp.dpc(x, halo=True, metric=torchdp.Periodic(1000.0)),
    "kmeans": lambda x: torchdp.kmeans(x, 3),
    "kmeans_standardized": lambda x: standardized(torchdp.kmeans, x, "cosine", n_clusters=3),
    "kmedoids": lambda x: torchdp.kmedoids(
        x, 3, metric=torchdp.Geodesic(base=torchdp.Mahalanobis(np.eye(4)))
    ),
    "gmeans": lambda x: torchdp.gmeans(x),
    "xmeans": lambda x: torchdp.xmeans(x),
    "dipmeans": lambda x: torchdp.dipmeans(x),
    "ldps_means": lambda x: torchdp.ldps_means(x),
    "ldps_medoids": lambda x: torchdp.ldps_medoids(x),
    "dlcc": lambda x: torchdp.dlcc(x, subset_size=30, strategy="min"),
    "dlcc_forest": lambda x: torchdp.dlcc(
        x, subset_size=30, strategy="min", depth="mahalanobis", classifier="forest"
    ),
    "dbca": lambda x: torchdp.dbca(x),
    "dlcc_anchors": lambda x: torchdp.dlcc(x, subset_size=30, strategy="min", exact=False),
    "dpc_function": lambda x: torchdp.dpc(x, n_clusters=3, metric=city_blocks),
    "kmedoids_images": lambda x: torchdp.kmedoids(
        as_images(x[:12]), 2, metric=torchdp.CWSSIM(level=1, n_orientations=2)
    ),
}


def answers(result, new_x):
    """What a saved result must go on giving."""
    found, metric = {"labels": result.labels.tolist()}, result._fit.metric
    if isinstance(metric, torchdp.CWSSIM):
        new_x = as_images(new_x)
    if isinstance(metric, Standardized):
        new_x = in_units(new_x)
    if not callable(metric):  # a function is never saved
        found["predicted"] = result.predict(new_x).tolist()
    if hasattr(result, "cut"):
        found["cut"] = result.cut(2).labels.tolist()
    return found


def main():
    folder = FOLDER / f"v{VERSION}"
    folder.mkdir(exist_ok=True)
    np.save(folder / "new_x.npy", NEW_X)
    for name, fit in FITS.items():
        if (folder / f"{name}.tdp").exists():
            continue
        result = fit(X)
        result.save(folder / f"{name}.tdp")
        (folder / f"{name}.json").write_text(json.dumps(answers(result, NEW_X)) + "\n")


if __name__ == "__main__":
    main()
