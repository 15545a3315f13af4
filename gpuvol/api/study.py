"""`Study`: rounds of labelling from Python. It checks arguments, and `Campaign` does the work."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuvol.api import study_arguments as arguments
from gpuvol.api.design import name_list
from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, refuse_other_order
from gpuvol.inputs.problems import warn_caller
from gpuvol.models.model import ModelOptions
from gpuvol.rounds.campaign import Campaign, CampaignOptions, RoundOptions
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.ledger import Batch
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.flags import STUDY_OPTIONS, errors_for_python, flag, for_python
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.notes import NoteKind, kind_of
from gpuvol.runtime.wording import counted
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.writing import table_files
from gpuvol.tables.writing.files import check_output

if TYPE_CHECKING:
    from gpuvol.api.estimator import VolumeRegressor

FilePath = str | os.PathLike[str]


class Study:
    """Choose rows now, take in their labels whenever they come, and fit.

    A study keeps nothing on disk but the label files that you have it write. To go on in a new
    process, make the same study again and read those files. They are the files of `gpuvol select`
    and `gpuvol fit`, so the commands can take over any round. Rows are positions in the pool,
    counted from 0. A call that fails leaves the study as it was.

    Parameters
    ----------
    pool : path, data frame or matrix
        Any file that the commands read, or anything that `volume_sample` takes. It is encoded
        once, when it is first needed, and must not change afterwards.
    target : str or list of str, optional
        The columns to label, which need not be in the pool. Where one is partly filled, its
        labels count. By default the targets are those of the label files read, or else "label".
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
        self._rng = checks.generator(random_state, "random_state")
        self._latest_round: Positions | None = None
        self._pool_path = Path(pool) if isinstance(pool, str | os.PathLike) else None
        self._index = index_of(pool)
        options = CampaignOptions(
            targets=arguments.target_names(target),
            reading=arguments.read_options(encoding, sep, header, sheet, decimal, dates, na),
            encoding=EncodingOptions(
                columns=None if columns is None else name_list(columns),
                drop=name_list(drop),
                categorical=name_list(categorical),
                numeric=name_list(numeric),
                keep_case=name_list(keep_case),
                missing=missing,
            ),
            cost=arguments.name_or_column(costs, "costs", self._index),
            group=arguments.name_or_column(groups, "groups", self._index),
            strata=arguments.name_or_column(strata, "strata", self._index),
            skip_blank=skip_blank,
            use_pool_labels=not ignore_pool_labels,
            repeats=repeats,
            backend=backend,
        )
        journal = Journal()
        with errors_for_python(STUDY_OPTIONS):
            self._campaign = Campaign(arguments.open_pool(pool, options, journal), options, journal)
            if options.targets:
                self._campaign.note_missing_targets()
                self._campaign.settle_targets()
            self._campaign.read_limits()
            if exclude is not None:
                self._exclude(exclude)
        warn_caller(_as_warnings(journal.notes))

    @contextmanager
    def _step(self) -> Iterator[None]:
        """Run one method's work: all or nothing, with its new notes as warnings."""
        journal = self._campaign.journal
        n_earlier_notes = len(journal.notes)
        with self._campaign.atomic(), errors_for_python(in_study=True):
            yield
            warn_caller(_as_warnings(journal.notes[n_earlier_notes:]))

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
        with self._step():
            campaign.settle_targets()
            rows = campaign.select(options, self._rng).rows
        self._latest_round = rows
        return rows.copy()

    @gives_gpu_memory_back
    def write_labels(self, path: FilePath, rows: Any = None, *, force: bool = False) -> None:
        """Write a label file: some rows' cells, and a column to fill in for each target.

        Parameters
        ----------
        path : str or path
            Its ending gives the format: .xlsx, .csv, .tsv, .parquet, .feather, .json or .jsonl.
        rows : array of int, optional
            By default those of the latest round. Any labels that they have are filled in, so
            ``rows=study.labelled_rows`` stores what `add_labels` was given.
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
        if rows is not None:
            rows = checks.row_list(rows, campaign.table.n_rows, "rows")
        elif self._latest_round is not None:
            rows = self._latest_round
        if rows is None or not rows.size:
            raise ValueError("there are no rows to write; call select first, or give some as rows=")
        inputs = [self._pool_path] if self._pool_path else []
        with self._step():
            table_files.require_writable(Path(path))
            check_output(Path(path), inputs, force=force)
            campaign.settle_targets()
            campaign.journal.note(*campaign.write_label_file(rows, Path(path)))

    @gives_gpu_memory_back
    def read_labels(self, *paths: FilePath) -> None:
        """Take in label files. Their blank rows are pending, and a file may be read again later.

        Parameters
        ----------
        *paths : str or path
            Files that `write_labels` or `gpuvol select` wrote for this pool, saved in any format.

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
        campaign = self._campaign
        with self._step():
            tables = [campaign.read_label_table(Path(path)) for path in paths]
            campaign.settle_targets(tables)
            for table, path in zip(tables, paths, strict=True):
                campaign.add_labels(table, Path(path))
            for target in campaign.targets:
                campaign.ledger.labels_of(target)  # This raises if two labels disagree.

    def add_labels(self, rows: Any, values: Any, *, force: bool = False) -> None:
        """Take in labels straight from Python. The rows need not be ones that were chosen.

        Parameters
        ----------
        rows : (k,) array of int
            Positions in the pool.
        values : (k,) or (k, n_targets) array, data frame or dict
            A frame or a dict names its targets, and may have only some. NaN is no label, and
            leaves its row pending.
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
        campaign = self._campaign
        rows = checks.row_list(rows, campaign.table.n_rows, "rows")
        # A pandas object may be indexed by position, or by the pool's own index.
        refuse_other_order(values, rows, "values")
        if self._index is not None:
            refuse_other_order(values, self._index[rows], "values")
        with self._step():
            campaign.settle_targets()
            by_target = arguments.labels_by_target(values, rows, list(campaign.targets))
            if force:
                for target, column in by_target.items():
                    campaign.ledger.forget(rows[~np.isnan(column)], target)
            elif not campaign.options.repeats:
                self._refuse_changed_labels(rows, by_target)
            batch = Batch("add_labels", rows)
            for target, column in by_target.items():
                batch = batch.with_labels(target, column, bounds={})
            campaign.ledger.add(batch)
            for target in by_target:
                campaign.ledger.labels_of(target)  # This raises if two labels disagree.

    def _refuse_changed_labels(self, rows: Positions, by_target: Mapping[str, Floats]) -> None:
        for target, new in by_target.items():
            old = self._campaign.ledger.given_labels(target, rows)
            changed = np.flatnonzero(np.abs(old - new) > 0)  # Unlike !=, this passes over NaN.
            if changed.size:
                first = changed[0]
                raise ValueError(
                    f"row {rows[first]} has the label {old[first]} under {target!r}, and values "
                    f"has {new[first]}; replace it with force=True, or average them with "
                    f"{flag('--repeats')}"
                )

    @gives_gpu_memory_back
    def exclude(self, rows: Any) -> None:
        """Give up on rows that cannot be labelled. They stop pending, and are never chosen again.

        Parameters
        ----------
        rows : array of int, text or path
            Positions, or text such as "3, 10-19", or a file that lists them. A label file stands
            for its rows that are blank.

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
        campaign = self._campaign
        if isinstance(rows, str | os.PathLike):
            campaign.exclude(campaign.rows_listed_in(os.fspath(rows)))
        else:
            campaign.exclude(checks.row_list(rows, campaign.table.n_rows, "exclude"))

    @gives_gpu_memory_back
    def fit(
        self, *, nonlinear: bool = False, log_target: Any = False, lam: float | None = None
    ) -> "VolumeRegressor":
        """Fit a model on all labels so far. It warns of odd labels, and of rows unlike the pool.

        Parameters
        ----------
        nonlinear, log_target, lam : optional
            As in `VolumeRegressor`.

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
        with self._step():
            campaign.settle_targets()
            fit = campaign.fit(ModelOptions(lam=lam, nonlinear=nonlinear), log_target)
        model = VolumeRegressor(lam=lam, nonlinear=nonlinear, log_target=log_target)
        model._adopt(fit.model, self.notes)
        model.rows_ = np.unique(np.concatenate([labels.rows for labels in fit.labels]))
        warn_caller([for_python(warning) for warning in fit.cautions])
        return model

    @property
    def labelled_rows(self) -> Positions:
        """The rows that have a label for every target, sorted."""
        return self._campaign.ledger.complete

    @property
    def pending_rows(self) -> Positions:
        """The rows that were chosen or listed in a label file, and still lack a label, sorted."""
        return self._campaign.ledger.pending

    @property
    def notes(self) -> tuple[str, ...]:
        """All that was assumed so far."""
        return tuple(str(for_python(note)) for note in self._campaign.journal.notes)

    def __repr__(self) -> str:
        campaign = self._campaign
        subject = "Study"
        if campaign.targets:
            subject += f" of {', '.join(map(repr, campaign.targets))}"
        rows = counted(campaign.table.n_rows, "row")
        if self._pool_path:
            rows += f" of {str(self._pool_path)!r}"
        counts = f"{len(self.labelled_rows):,} labelled, {len(self.pending_rows):,} pending"
        if campaign.ledger.excluded.size:
            counts += f", {len(campaign.ledger.excluded):,} excluded"
        return f"<{subject} on {rows}: {counts}>"


def _as_warnings(notes: Sequence[str]) -> list[str]:
    return [for_python(note) for note in notes if kind_of(note) is not NoteKind.ROUTINE]
