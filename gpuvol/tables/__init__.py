"""From a file or a data frame to a design matrix, and label files out and back.

    reading/      bytes to a `Table` of cells; `frames.py` does the same for data frames
    cells/        what each column holds, and its values
    encoding/     which columns become features, and how
    design.py     runs those two steps; `large_design.py` does so a part at a time
    label_files/  the rows that go out to be labelled, and their match to the pool on return
    writing/      tables to files

The *pool* is the table whose rows are chosen from, and on which an encoding is decided.

Label files of format version 1 are matched in `label_files/version1.py`, against the readers'
record of how that version saw the pool, which is in `version1.py`. `encoders.py` is a stub for
pickles of that version.
"""
