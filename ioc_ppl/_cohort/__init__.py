"""One fit for each of many data sets, here or on a cluster, with a store to resume from."""
