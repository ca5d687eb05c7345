"""Reduce a regression and its folds to what the solvers need.

With K folds there are K + 1 *fits*: fit k leaves out fold k, and the last uses every row. They
share one set of *columns*: the p covariates, the response, and a column of ones. No fit gets its
own standardised copy. Its standardised column j is, on its training rows,

    (column[j] - loadings[fit, j] @ column[base]) * inverse_norm[fit, j]

where the *base* is the intercept and the unpenalised covariates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Shares of a sum of squares below which what is left of a column is taken for rounding error.
_COLLINEAR = 1e-12  # after a regression on the base, of its value before
_NEGLIGIBLE = 1e-20  # in the training rows, of its value in all rows
_LAST_DIGITS = 1e-30  # about its mean, of its value about zero

_CHUNK_BYTES = 2**21


@dataclass(frozen=True)
class Problem:
    """A regression in one of two forms: by rows, or by moments when it is `tall`.

    Below, P = p + 2 counts the columns and F = K + 1 the fits.
    """

    tall: bool
    n_rows: int
    # (1, P, N): the columns, with rows sorted by fold. Tall: (F, P, P), training cross-products.
    data: np.ndarray
    # Tall: (K, P, P), the cross-products within each fold.
    fold_moments: np.ndarray
    # (F + 1,): fit k leaves out the sorted rows from bounds[k] up to bounds[k + 1].
    bounds: np.ndarray
    # (G + 1,): the same for the groups of rows whose mean errors give the standard error.
    groups: np.ndarray
    base: np.ndarray  # (u,)
    loadings: np.ndarray  # (F, P, u)
    inverse_norm: np.ndarray  # (F, P): zero for a column that the fit cannot select
    square: np.ndarray  # (F, P): the standardised columns' sums of squares
    correlation: np.ndarray  # (F, P): their products with the standardised response
    response_scale: np.ndarray  # (F,): s_y
    lengths: np.ndarray  # (F, P): the columns' own norms on the training rows

    @property
    def n_folds(self) -> int:
        """K, which is zero without cross-validation."""
        return len(self.bounds) - 2

    def expand(self, beta: np.ndarray) -> np.ndarray:
        """Each fit's combination of its standardised columns, with zeros on the rows left out.

        For a tall problem, that combination's products with the unscaled columns instead.
        """
        terms = beta * self.inverse_norm
        terms[:, self.base] = -(terms[:, None] @ self.loadings)[:, 0]
        if self.tall:
            return (terms[:, None] @ self.data)[:, 0]
        return terms @ self.data[0] * self._training

    def correlate(self, images: np.ndarray) -> np.ndarray:
        """The standardised covariates' products with the results of `expand`."""
        products = (images if self.tall else images @ self.data[0].T) * self.inverse_norm
        products[:, -2] = 0.0
        return products

    def bound_gradients(self, images: np.ndarray) -> np.ndarray:
        """Upper bounds on the sizes of `correlate(images)`, by single precision."""
        data, scale, error = self._single
        return np.abs(data @ images.astype(np.float32).T).T * scale + error

    def standardised(self, k: int) -> np.ndarray:
        """(P, N): fit k's standardised columns, with zeros on the rows left out."""
        z = self.data[0] - self.loadings[k] @ self.data[0, self.base]
        z *= self.inverse_norm[k, :, None]
        z *= self._training[k]
        return z

    def score(
        self, columns: np.ndarray | slice, beta: np.ndarray, mix: np.ndarray | None = None
    ) -> np.ndarray:
        """(2, L): the cross-validation error and its standard error at L penalties.

        The standardised coefficients are `beta`, or `mix @ beta`, of shape (F, L, .). Their
        `columns` are in order, and include the response and the base.
        """
        index, scale = np.arange(self.square.shape[1])[columns], self.inverse_norm[:-1, None]
        # The predictions and the response, as combinations of the unscaled columns.
        terms = np.zeros((self.n_folds, beta.shape[1] + 1, len(index)))
        np.multiply(beta[:-1], scale[:, :, columns] / scale[:, :, -2, None], terms[:, :-1])
        terms[:, -1, index == scale.shape[2] - 2] = 1.0
        terms[:, :, index.searchsorted(self.base)] = -(terms @ self.loadings[:-1, columns])
        if self.tall:
            errors = terms[:, -1:] - (terms[:, :-1] if mix is None else mix[:-1] @ terms[:, :-1])
            images = errors @ self.fold_moments[:, columns][:, :, columns]
            losses = np.abs(np.einsum("klj,klj->lk", images, errors))
        else:
            parts, data = [], self.data[0, columns]
            for k in range(self.n_folds):
                held = terms[k] @ data[:, self.bounds[k] : self.bounds[k + 1]]
                parts.append(held[-1] - (held[:-1] if mix is None else mix[k] @ held[:-1]))
            losses = np.add.reduceat(np.hstack(parts) ** 2, self.groups[:-1], axis=1)
        sizes = self.groups[1:] - self.groups[:-1]
        mean = losses.sum(axis=1) / self.n_rows
        variance = (losses / sizes - mean[:, None]) ** 2 @ sizes / self.n_rows
        return np.array([mean, np.sqrt(variance / (len(sizes) - 1))])

    @cached_property
    def _training(self) -> np.ndarray:
        return _training_rows(self.bounds, self.n_rows)

    @cached_property
    def _single(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns at unit length, what standardises them, and a bound on a product's error.

        No residual is longer than the standardised response, whose length is at most one.
        """
        lengths = np.where(self.lengths[-1] > 0, self.lengths[-1], 1.0)
        data = np.empty(self.data.shape[1:], np.float32)
        np.multiply(self.data[0], 1 / lengths[:, None], data, casting="same_kind")
        error = (self.n_rows + 8) * 2.0**-23 * self.lengths * self.inverse_norm
        return data, (lengths * self.inverse_norm).astype(np.float32), error.astype(np.float32)


def prepare(
    x: np.ndarray, y: np.ndarray, folds: np.ndarray | None, intercept: bool, kept: np.ndarray
) -> Problem:
    """Set up every fit; `kept` lists the unpenalised covariates."""
    n, p = x.shape
    sizes = np.zeros(0, np.int64) if folds is None else np.bincount(folds)
    n_folds = len(sizes)
    # Narrow codes sort in linear time.
    codes = np.zeros(n, np.uint8) if folds is None else folds.astype(np.min_scalar_type(n_folds))
    order = codes.argsort(kind="stable")
    bounds = np.zeros(n_folds + 2, np.int64)
    bounds[1:-1] = sizes.cumsum()
    bounds[-1] = bounds[-2]
    grouped = n >= 3 * n_folds  # cv.glmnet's rule
    base = np.array([p + 1, *kept] if intercept else kept, np.int64)
    origin = _origin(x, y, order, bounds) if intercept else np.zeros(p + 2)
    partners = np.append(base, p)

    tall = grouped and n >= max(4, n_folds // 2) * (p + 2)
    with np.errstate(invalid="ignore", over="ignore"):  # reported below, as an error
        if tall:
            fold_moments = _moments(x, y, origin, codes, max(n_folds, 1))
            data = _training_sums(fold_moments, n_folds)
            squares = data.diagonal(axis1=1, axis2=2)
            products = data[:, partners]
        else:
            fold_moments = np.empty((0, 0, 0))
            data = np.empty((1, p + 2, n))
            squares, products = _fill_rows(data[0], x, y, origin, order, bounds, partners)

    if not np.isfinite(squares).all():
        raise ValueError("x and y must be finite, and small enough to square")

    counts = (n - (bounds[1:] - bounds[:-1]))[:, None]
    spread = squares - products[:, 0] ** 2 / counts if intercept else squares
    floor = np.maximum(_NEGLIGIBLE * spread[-1], _LAST_DIGITS * n * origin**2)
    floor = np.maximum(floor, _COLLINEAR * squares)
    if intercept:
        floor[:, -1] = 0.0
    loadings, left, with_response = _partial_out(products, squares, base, floor)

    usable = left > floor
    usable &= usable[:, p, None]
    inverse_norm = usable / np.sqrt(np.where(usable, spread, 1.0))
    inverse_norm[~usable[:, p], p] = 1.0  # nothing to explain: any unit will do
    inverse_norm[:, -1] = 0.0
    correlation = with_response * inverse_norm * inverse_norm[:, p, None]
    correlation[:, p] = 0.0
    return Problem(
        tall,
        n,
        data,
        fold_moments,
        bounds,
        bounds[:-1] if grouped else np.arange(n + 1),
        base,
        loadings,
        inverse_norm,
        left * usable * inverse_norm**2,
        correlation,
        1 / (inverse_norm[:, p] * np.sqrt(counts[:, 0])),
        np.sqrt(squares),
    )


def original_scale(problem: Problem, beta: np.ndarray, fits: slice) -> np.ndarray:
    """Turn rows of standardised coefficients into the covariates' coefficients, base included."""
    p = beta.shape[1] - 2
    inverse_norm = problem.inverse_norm[fits]
    coef = beta * (inverse_norm / inverse_norm[:, p, None])
    if len(problem.base) and problem.base[-1] < p:
        loadings = problem.loadings[fits]
        coef[:, problem.base] = loadings[:, p] - (coef[:, None] @ loadings)[:, 0]
    return coef[:, :p]


def _origin(x: np.ndarray, y: np.ndarray, order: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A value to subtract from each column, so that its moments do not cancel.

    The median of three rows from different folds lies within the range of every training set,
    which the mean does not when one fold holds an outlier.
    """
    rows = order[bounds[:3] if len(bounds) > 4 else [0, len(y) // 2, -1]]
    three = np.zeros((3, x.shape[1] + 2))
    three[:, :-2] = x[rows]
    three[:, -2] = y[rows]
    a, b, c = three
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def _moments(
    x: np.ndarray, y: np.ndarray, origin: np.ndarray, folds: np.ndarray, n_folds: int
) -> np.ndarray:
    """The columns' cross-products within each fold, in one pass over x and without a copy of it."""
    width = len(origin)
    step = max(_CHUNK_BYTES // (8 * width), n_folds * width)
    moments = np.zeros((n_folds, width, width))
    for start in range(0, len(y), step):
        rows = slice(start, start + step)
        chunk = np.empty((len(y[rows]), width))
        np.subtract(x[rows], origin[:-2], chunk[:, :-2])
        chunk[:, -2], chunk[:, -1] = y[rows] - origin[-2], 1.0
        chunk = chunk[folds[rows].argsort(kind="stable")]
        first = 0
        for k, size in enumerate(np.bincount(folds[rows]).tolist()):
            part = chunk[first : first + size]
            moments[k] += part.T @ part
            first += size
    return moments


def _training_sums(by_fold: np.ndarray, n_folds: int) -> np.ndarray:
    """Each fit's sum over its folds. Subtracting a fold from the total could cancel every digit."""
    if n_folds == 0:
        return by_fold
    included = 1.0 - np.eye(n_folds + 1, n_folds)
    return (included @ by_fold.reshape(n_folds, -1)).reshape(-1, *by_fold.shape[1:])


def _fill_rows(
    columns: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    origin: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    partners: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `columns`; return each fit's sums of squares, and products with the `partners`."""
    width, n = columns.shape
    columns[-2] = y[order] - origin[-2]
    columns[-1] = 1.0
    step = max(_CHUNK_BYTES // (32 * n), 8)
    for start in range(0, width - 2, step):
        part = slice(start, min(start + step, width - 2))
        columns[part] = (x[order, part] - origin[part]).T
    training = _training_rows(bounds, n)
    squares = np.empty((len(training), width))
    for start in range(0, width, step):
        squares[:, start : start + step] = training @ (columns[start : start + step] ** 2).T
    products = (training[:, None] * columns[partners]).reshape(-1, n) @ columns.T
    return squares, products.reshape(len(training), -1, width)


def _training_rows(bounds: np.ndarray, n: int) -> np.ndarray:
    """(F, N): one where a fit uses a sorted row, else zero."""
    rows = np.arange(n)
    return ((rows < bounds[:-1, None]) | (rows >= bounds[1:, None])).astype(float)


def _partial_out(
    products: np.ndarray, squares: np.ndarray, base: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress every column on the base by Gauss-Jordan elimination, in all fits at once.

    A base column that depends on earlier ones gets no loading. Returns the loadings, the residual
    sums of squares, and the residuals' products with the response.
    """
    table, left = products.copy(), squares.copy()
    for i, column in enumerate(base.tolist()):
        pivot = table[:, i, column, None]
        row = table[:, i] / np.where(pivot > floor[:, column, None], pivot, np.inf)
        left -= row * table[:, i]
        table -= table[:, :, column, None] * row[:, None]
        table[:, i] = row
    left[:, base] = 0.0
    return np.ascontiguousarray(table[:, :-1].transpose(0, 2, 1)), left, table[:, -1]
