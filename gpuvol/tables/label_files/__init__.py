"""Label files: the chosen rows go out in one, and it comes back with their labels.

`outgoing` builds the table that goes out. `returned` reads its rows and labels again, once
`ids` has found its rows, or `same_pool` has checked by the cells that it belongs to this pool.
`measurements` has the labels themselves. `version1` matches the files of the first release, which
numbered the rows of some pools otherwise.
"""
