"""`plot.explorer`: a result as one HTML file. Its markup, style and script are in ``assets/``."""

from __future__ import annotations

import json
import os
from importlib import resources
from string import Template
from typing import Any

from torchdp.core.atomic import replacing
from torchdp.core.calls import public_call
from torchdp.core.options import import_extra
from torchdp.description.call import whole_result
from torchdp.description.cells import check_length, read_texts
from torchdp.plot.drawing import result_with
from torchdp.plot.legends import read_columns
from torchdp.plot.page_data import page_data


@public_call
def explorer(
    result: Any,
    path: str | os.PathLike[str],
    *,
    texts: Any = None,
    images: Any = None,
    columns: Any = None,
) -> None:
    """Write a page on which to explore the clusters: one HTML file that needs no network.

    It has the map of ``result.layout()``, the clusters' names, a search, and each cluster's rows.
    Past 100,000 rows, or 20,000 with `images`, it holds a random sample and says so. It needs
    plotly, and for `texts` scikit-learn.

    Parameters
    ----------
    result : of `stclu`, or its fitted estimator
    path : str or pathlib.Path
        A file already there is replaced only once the new one is whole.
    texts : n strings, optional
        They name the clusters, as in `describe`, and show under the pointer.
    images : n pictures, optional
        Each is a file's name or bytes, a PIL image, None, or an array or tensor of shape (h, w),
        (h, w, c) or (c, h, w). The page holds thumbnails.
    columns : dict or pandas data frame, optional
        Further values of each row, to show, search and color by.

    Examples
    --------
    >>> import torch, torchdp
    >>> x = torch.randn(80, 8, generator=torch.Generator().manual_seed(0))
    >>> x[40:] += 20
    >>> texts = ["a late train"] * 40 + ["a lost card"] * 40
    >>> torchdp.plot.explorer(torchdp.stclu(x), "page.html", texts=texts, columns={"x": x[:, 0]})
    """
    result = whole_result(result_with(result, "layout", "explorer", "stclu"), "plot.explorer")
    if not isinstance(path, (str, os.PathLike)):
        raise ValueError(f"path is a {type(path).__name__}. Pass the name of the file to write.")
    n = len(result.labels)
    texts, columns = None if texts is None else read_texts(texts, n), read_columns(columns, n)
    if images is not None:
        check_length(images, "images", n)
    result._fit.checked_rows("plot.explorer")
    plotly = import_extra("plotly.offline", "plotly", "plot.explorer")
    with replacing(path) as (draft,):
        page = _filled(page_data(result, texts, images, columns), plotly.get_plotlyjs())
        # What UTF-8 cannot spell is half a surrogate pair in a text, and this is JSON's way.
        draft.write_bytes(page.encode(errors="backslashreplace"))


def _filled(data: dict[str, Any], plotly: str) -> str:
    def asset(name: str) -> str:
        return (resources.files("torchdp.plot") / "assets" / name).read_text("utf-8")

    text = json.dumps(data, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return Template(asset("page.html")).substitute(
        style=asset("page.css"),
        data=text.replace("<", "\\u003c"),  # so that no text can end the element that holds it
        plotly=plotly,
        map=asset("map.js"),
        panel=asset("panel.js"),
    )
