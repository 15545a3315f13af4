"""`Study`: rounds of labelling from Python. It checks arguments, and `Campaign` does the work."""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from gpuvol.api import study_arguments as arguments
from gpuvol.inputs import checks
from gpuvol.inputs.indexes import ROW_INDEX_NAME, index_of, require_positions
from gpuvol.inputs.problems import warn_caller
from gpuvol.models.model import ModelOptions
from gpuvol.rounds.campaign import Campaign, RoundOptions
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.options import CampaignOptions
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.runtime.flags import STUDY_OPTIONS, errors_for_python, for_python
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.wording import counted
from gpuvol.tables.writing import table_files
from gpuvol.tables.writing.files import check_output

if TYPE_CHECKING:
    import pandas as pd

    from gpuvol.api.estimator import VolumeRegressor

FilePath = str | os.PathLike[str]


class Study:
    """Choose rows now, take in their labels whenever they come, and fit.

    A study keeps nothing on disk but the label files that you have it write. To go on in a new
    process, make the same study again and read those files. They are the files of `gpuvol select`
    and `gpuvol fit`, so the commands can take over any round. Rows are positions in the pool,
    counted from 0. A call that fails leaves the study as it was, and threads take turns.

    Parameters
    ----------
    pool : path, data frame or matrix
        Any file that the commands read, or anything that `volume_sample` takes. It is encoded
        once, when it is first needed, and must not change afterwards.
    target : str or list of str, optional
        The columns to label, which need not be in the pool. Where one is partly filled, its
        labels count. By default the targets are those of the label files read, or else "label".
    id : str, optional
        The column with your own name for each row, or the name of a frame's index. It is no
        feature. Label files are matched by it, so the pool may be reordered or may grow. Wherever
        rows are given, text is then taken for ids.
    random_state : optional
        Whatever `numpy.random.default_rng` takes. The first round has the same rows as
        ``gpuvol select --seed``, except that a Dask collection's depend on its chunks too.
    costs, groups, strata : column name or (n,) array, optional
        Each row's price; rows that are chosen together; and kinds of row that each need some
        labels. Costs may be amounts such as "20 mg", or durations. Each implies `refine`.
    skip_blank : bool
        Pass over the rows whose cost or group is blank, which are otherwise an error.
    exclude : array of int, text or path, optional
        As in the method `exclude`.
    ignore_pool_labels : bool
        Do not count a partly filled target column as labels.
    repeats : bool
        Average the labels of a row that is measured several times.
    columns, drop, categorical, numeric, keep_case, missing : optional
        How the columns become features, as in `design_matrix`.
    encoding, sep, header, sheet : optional
        How to read a file: a code page such as "cp1252", the separator, the header's line or 0
        for none, and a workbook's sheet. Each is worked out unless it is given.
    decimal : {"point", "comma"}, optional
        The decimal mark, where the cells leave it open.
    dates : {"dmy", "mdy"}, optional
        How to read 01/02/2024.
    na : str or list of str
        Further spellings of a blank.
    backend : {"auto", "numpy", "cupy"}
        As in `volume_sample`.

    Attributes
    ----------
    labels : pandas.DataFrame
        Every label so far, indexed by row, with a column for each target.
    labelled_rows : array of int
        The rows that have a label for every target.
    pending_rows : array of int
        The rows that were chosen, or listed in a label file, and still lack one.
    notes : tuple of str
        All that was assumed so far. Those that may need your attention are also warnings.

    Examples
    --------
    >>> import gpuvol, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> study = gpuvol.Study(X, target="yield", random_state=1)
    >>> rows = study.select(20)
    >>> study.add_labels(rows, X[rows] @ [2, -1])
    >>> study
    <Study of 'yield' on 1,000 rows: 20 labelled, 0 pending>
    >>> study.fit().coef_.round(6)
    array([ 2., -1.])
    """

    @gives_gpu_memory_back
    def __init__(
        self,
        pool: Any,
        target: str | Sequence[str] | None = None,
        *,
        id: str | None = None,
        random_state: Any = None,
        costs: Any = None,
        groups: Any = None,
        strata: Any = None,
        skip_blank: bool = False,
        exclude: Any = None,
        ignore_pool_labels: bool = False,
        repeats: bool = False,
        columns: Sequence[str] | None = None,
        drop: Sequence[str] = (),
        categorical: Sequence[str] = (),
        numeric: Sequence[str] = (),
        keep_case: Sequence[str] = (),
        missing: str = "fill",
        encoding: str | None = None,
        sep: str | None = None,
        header: int | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        dates: str | None = None,
        na: str | Sequence[str] = (),
        backend: str = "auto",
    ) -> None:
        self._lock = threading.RLock()
        self._rng = checks.generator(random_state, "random_state")
        self._latest_round = NO_ROWS
        self._index = index_of(pool)
        options = CampaignOptions(
            targets=arguments.target_names(target),
            id=None if id is None else str(id),
            cost=arguments.name_or_column(costs, "costs", self._index),
            group=arguments.name_or_column(groups, "groups", self._index),
            strata=arguments.name_or_column(strata, "strata", self._index),
            skip_blank=skip_blank,
            ignore_pool_labels=ignore_pool_labels,
            repeats=repeats,
            columns=columns,
            drop=drop,
            categorical=categorical,
            numeric=numeric,
            keep_case=keep_case,
            missing=missing,
            encoding=encoding,
            sep=sep,
            header=header,
            sheet=sheet,
            decimal=decimal,
            dates=dates,
            na=na,
            backend=backend,
        )
        journal = Journal()
        with errors_for_python(STUDY_OPTIONS):
            self._campaign = Campaign(arguments.with_id_column(pool, id), options, journal)
            if exclude is not None:
                self._exclude(exclude)
        warn_caller(journal.warnings())

    @contextmanager
    def _step(self) -> Iterator[None]:
        """Run one method's work: alone, all or nothing, and with its new notes as warnings."""
        with self._lock:
            journal = self._campaign.journal
            n_earlier_notes = len(journal.notes)
            with self._campaign.atomic(), errors_for_python(in_study=True):
                yield
                warn_caller(journal.warnings(n_earlier_notes))

    def _rows(self, rows: Any, name: str) -> Positions:
        """Return the positions of rows that are given by those, or by ids as text."""
        campaign = self._campaign
        ids = campaign.labelling.ids
        given = checks.on_host(rows, name)
        if ids and given.ndim == 1 and given.size and all(isinstance(row, str) for row in given):
            positions, notes = ids.rows_of(pa.array(given.tolist()), name)
            campaign.journal.note(*notes)
            return positions
        require_positions(self._index, **{name: rows})
        return checks.row_list(rows, campaign.table.n_rows, name)

    @gives_gpu_memory_back
    def select(
        self,
        size: int | None = None,
        *,
        budget: float | str | timedelta | None = None,
        at_least: int = 1,
        refine: bool = False,
        ordered: bool = False,
        lam: float | None = None,
    ) -> Positions:
        """Choose the next round: rows that complement all that are labelled or pending.

        Parameters
        ----------
        size : int, optional
            How many rows to choose, or with `groups` how many groups. With a budget, at most so
            many.
        budget : float, str or timedelta, optional
            The most to spend on this round, if the study has `costs`. A number is in their unit,
            which for durations is hours. Text may have a unit of its own, as in "900 mg".
        at_least : int
            How many rows each stratum needs, earlier ones included.
        refine : bool
            Use the heuristic of `refined_sample`, which on tables usually gives a better model.
        ordered : bool
            List the rows so that you may stop labelling anywhere.
        lam : float, optional
            Sample for ridge regression with this penalty. Give `fit` the same.

        Returns
        -------
        rows : int64 array
            Positions in the pool, sorted unless `ordered`. They are pending until they have labels.

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> study = gpuvol.Study(np.random.default_rng(0).normal(size=(1000, 384)))
        >>> first, second = study.select(60), study.select(30)
        >>> len(study.pending_rows)
        90
        """
        campaign = self._campaign
        if size is None and budget is None:
            raise TypeError("select needs a size, or a budget for the study's costs")
        if (budget is None) != (campaign.costs is None):
            raise ValueError(
                "a study's costs and select's budget go together; give both, or neither"
            )
        if checks.count(at_least, "at_least") != 1 and not campaign.strata:
            raise ValueError("at_least counts the rows from each stratum; give the study strata")
        if size is not None and not checks.count(size, "size"):
            raise ValueError("size must be at least 1, not 0")
        options = RoundOptions(
            size=size,
            budget=None if budget is None else arguments.checked_budget(budget),
            at_least=at_least,
            lam=lam,
            refine=refine,
            ordered=ordered,
        )
        with self._lock:
            random_state = self._rng.bit_generator.state
            try:
                with self._step():
                    rows = campaign.select(options, self._rng).rows
            except BaseException:
                self._rng.bit_generator.state = random_state
                raise
            self._latest_round = rows
        return rows.copy()

    @gives_gpu_memory_back
    def write_labels(self, path: FilePath, rows: Any = None, *, force: bool = False) -> None:
        """Write a label file: some rows' cells, and a column to fill in for each target.

        Parameters
        ----------
        path : str or path
            Its ending gives the format: .xlsx, .csv, .tsv, .parquet, .feather, .json or .jsonl.
        rows : array of int or "all", optional
            By default those of the latest round. Any labels that they have are filled in. "all"
            stores every label and bound, and the pending and excluded rows, for `read_labels`.
        force : bool
            Replace a file that exists, and may hold somebody's labels.

        Examples
        --------
        >>> import gpuvol, numpy as np, pathlib, tempfile
        >>> study = gpuvol.Study(np.random.default_rng(0).normal(size=(1000, 2)), target="yield")
        >>> rows = study.select(20)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study.write_labels(f"{folder}/round1.csv")
        ...     pathlib.Path(folder, "round1.csv").read_text().splitlines()[0]
        'row,c1,c2,yield'
        """
        campaign = self._campaign
        with self._step():
            if rows is None:
                rows = self._latest_round
            elif isinstance(rows, str):
                checks.one_of(rows, ["all"], "rows")
                rows = None
            else:
                rows = self._rows(rows, "rows")
                warn_caller(self._warnings_on_labels_left_out(rows))
            table_files.require_writable(Path(path))
            check_output(Path(path), [campaign.path] if campaign.path else [], force=force)
            campaign.journal.note(*campaign.write_label_file(rows, Path(path)))

    def _warnings_on_labels_left_out(self, rows: Positions) -> list[str]:
        """Warn if the rows are the fully labelled ones, and others have labels too."""
        ledger = self._campaign.ledger
        left_out = [np.setdiff1d(ledger.with_given_label(name), rows) for name in ledger.in_pool]
        n_labels = sum(map(len, left_out))
        if not n_labels or not np.array_equal(np.unique(rows), ledger.complete):
            return []
        return [
            f"this file leaves out {counted(n_labels, 'label')} of partly labelled rows; "
            "to store everything, pass rows='all'"
        ]

    @gives_gpu_memory_back
    def read_labels(self, *paths: FilePath) -> None:
        """Take in label files. Their blank rows are pending, and a file may be read again later.

        Parameters
        ----------
        *paths : str or path
            Files that `write_labels` or `gpuvol select` wrote for this pool, saved in any format.
            If the study has an `id`, any table with that column and a target will do.

        Examples
        --------
        >>> import gpuvol, numpy as np, pathlib, tempfile
        >>> study = gpuvol.Study(np.random.default_rng(0).normal(size=(1000, 2)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study.write_labels(f"{folder}/round1.csv", rows=[3, 8])
        ...     study.read_labels(f"{folder}/round1.csv")
        >>> study.pending_rows
        array([3, 8])
        """
        if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
            raise TypeError("read_labels takes the paths of label files, each as an argument")
        with self._step():
            self._campaign.labelling.read_files([Path(path) for path in paths])

    def add_labels(self, rows: Any, values: Any, *, force: bool = False) -> None:
        """Take in labels straight from Python. The rows need not be ones that were chosen.

        Parameters
        ----------
        rows : (k,) array of int or str
            Positions in the pool, or ids.
        values : (k,) or (k, n_targets) array, data frame or dict
            A frame or a dict names its targets, and may have only some. NaN is no label, and
            leaves its row pending. Text, such as "<0.5" or "12 kg", is read as in a label file.
        force : bool
            Replace the labels that these rows have been given before, as to mend a mistyped one.

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> study = gpuvol.Study(np.random.default_rng(0).normal(size=(1000, 2)))
        >>> study.add_labels([3, 8, 9], [0.5, np.nan, 1.25])
        >>> study.labelled_rows, study.pending_rows
        (array([3, 9]), array([8]))
        """
        labelling = self._campaign.labelling
        with self._step():
            positions = self._rows(rows, "rows")
            arguments.require_same_rows(values, positions, rows, self._index, labelling.ids)
            cells = arguments.labels_by_target(values, positions, labelling.settled_targets())
            labelling.add(positions, cells, force=force)

    @gives_gpu_memory_back
    def exclude(self, rows: Any) -> None:
        """Give up on rows that cannot be labelled. They stop pending, and are never chosen again.

        Parameters
        ----------
        rows : array of int, text or path
            Positions, or text such as "3, 10-19", or a file that lists them. A label file stands
            for its rows that lack any label. The labels that they do have are kept.

        Examples
        --------
        >>> import gpuvol, numpy as np
        >>> study = gpuvol.Study(np.random.default_rng(0).normal(size=(1000, 2)))
        >>> rows = study.select(20)
        >>> study.add_labels(rows[:15], np.arange(15))
        >>> study.exclude(study.pending_rows)
        >>> study
        <Study of 'label' on 1,000 rows: 15 labelled, 0 pending, 5 excluded>
        """
        with self._step():
            self._exclude(rows)

    def _exclude(self, rows: Any) -> None:
        labelling = self._campaign.labelling
        if isinstance(rows, str | os.PathLike):
            labelling.exclude(labelling.rows_listed_in(os.fspath(rows)))
        else:
            labelling.exclude(self._rows(rows, "exclude"))

    @gives_gpu_memory_back
    def fit(
        self,
        *,
        nonlinear: bool = False,
        log_target: Any = False,
        lam: float | None = None,
        preprocess: bool = True,
        by: Any = None,
    ) -> "VolumeRegressor":
        """Fit a model on all labels so far. It warns of odd labels, and of rows unlike the pool.

        Parameters
        ----------
        nonlinear, log_target, lam, preprocess : optional
            As in `VolumeRegressor`.
        by : column name or (n,) array, optional
            Also estimate the mean label for each of its values. The model's `summary` has those.

        Returns
        -------
        VolumeRegressor
            Fitted. It finds its columns by name, so a table to predict may have others too.

        Examples
        --------
        >>> import gpuvol, pandas as pd
        >>> pool = pd.DataFrame({"area": range(40, 90)})
        >>> pool["price"] = (5 + 3 * pool.area).where(pool.area % 5 == 0)
        >>> model = gpuvol.Study(pool, target="price").fit()
        >>> model.predict(pool[:2]).round(6)
        array([125., 128.])
        """
        from gpuvol.api.estimator import VolumeRegressor  # scikit-learn is slow to import.

        campaign = self._campaign
        model = VolumeRegressor(
            lam=lam, nonlinear=nonlinear, log_target=log_target, preprocess=preprocess
        )
        options = ModelOptions(lam=lam, nonlinear=nonlinear, preprocess=preprocess)
        subgroups = arguments.name_or_column(by, "by", self._index)
        pool_file = (campaign.path.resolve(), campaign.options.reading) if campaign.path else None
        with self._step():
            fit = campaign.fit(options, log_target, subgroups)
            model._adopt(fit.checked_model(), self.notes, pool_file)
        model.rows_ = fit.all_rows
        warn_caller([for_python(caution) for caution in fit.cautions(with_mistyped=True)])
        return model

    @property
    def labels(self) -> "pd.DataFrame":
        """Every label so far: a frame that is indexed by row, with a column for each target.

        It has the rows that were measured for any target, and NaN where one was not. A bound gives
        its limit, or NaN if it has none. It is a copy, so changing it changes no label.
        """
        import pandas as pd

        ledger = self._campaign.ledger
        with self._lock:
            by_target = {target: ledger.labels_of(target) for target in ledger.in_pool}
        rows = np.unique(np.concatenate([NO_ROWS, *(known.rows for known in by_target.values())]))
        columns = {name: pd.Series(known.values, known.rows) for name, known in by_target.items()}
        return pd.DataFrame(columns, index=pd.Index(rows, name=ROW_INDEX_NAME))

    @property
    def labelled_rows(self) -> Positions:
        """The rows that have a label for every target, sorted."""
        with self._lock:
            return self._campaign.ledger.complete

    @property
    def pending_rows(self) -> Positions:
        """The rows that were chosen or listed in a label file, and still lack a label, sorted."""
        with self._lock:
            return self._campaign.ledger.pending

    @property
    def notes(self) -> tuple[str, ...]:
        """All that was assumed so far."""
        return tuple(str(for_python(note)) for note in self._campaign.journal.notes)

    def __repr__(self) -> str:
        campaign = self._campaign
        subject = "Study"
        if campaign.labelling.targets:
            subject += f" of {', '.join(map(repr, campaign.labelling.targets))}"
        rows = counted(campaign.table.n_rows, "row")
        if campaign.path:
            rows += f" of {str(campaign.path)!r}"
        with self._lock:
            counts = f"{len(self.labelled_rows):,} labelled, {len(self.pending_rows):,} pending"
            if campaign.ledger.excluded.size:
                counts += f", {len(campaign.ledger.excluded):,} excluded"
        return f"<{subject} on {rows}: {counts}>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the lock, so that a study can be copied or sent to another process."""
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())
