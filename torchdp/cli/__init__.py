"""The command line. Its commands and flags are public; these modules are not."""

METHODS = (
    *("stclu", "dpc", "ldps_means", "ldps_medoids", "gmeans", "xmeans", "dipmeans"),
    *("kmeans", "kmedoids", "dlcc", "dbca"),
)
