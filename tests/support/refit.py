"""Risk from scratch: least squares, then the paper's own equations with their N x N inverses."""

import numpy as np


def least_squares(inputs, outputs):
    coefficients = np.linalg.lstsq(inputs, outputs)[0]
    residual = outputs - inputs @ coefficients
    return coefficients.T, residual.T @ residual / len(residual)


def column(data, equation, rows):
    """Bin, lag and transform one equation with plain NumPy."""
    own = slice(data.first_event[equation.electrode], data.first_event[equation.electrode + 1])
    weights = data.features[own].astype(float)[:, list(equation.family)].prod(axis=1)
    signal = np.bincount(data.event_row[own], weights, len(data.truth))[rows - equation.lag]
    if equation.transform == "sqrt":
        return np.sign(signal) * np.sqrt(np.abs(signal))
    return np.interp(signal, equation.knots, equation.values) if equation.knots else signal


def paper_risk(data, split, equations, order):
    """The mean squared error of trials started at the truth. An order of None means OLE."""
    fit_rows, block = split.rows[split.blocks[0]], split.blocks[1]
    truth = data.truth - data.truth[fit_rows].mean(axis=0)
    p = truth.shape[1]
    observed = np.column_stack([column(data, equation, split.rows) for equation in equations])
    observed = (observed - observed[split.blocks[0]].mean(axis=0)) / observed.std(axis=0)
    b, u = least_squares(truth[fit_rows], observed[split.blocks[0]])
    if order:
        past = np.hstack([truth[fit_rows - back] for back in range(1, order + 1)])
        a, w, prior = np.eye(p * order, k=-p), np.zeros((p * order,) * 2), past.T @ past / len(past)
        a[:p], w[:p, :p] = least_squares(past, truth[fit_rows])
        b = np.hstack([b, np.zeros((len(b), p * order - p))])
        known = prior[:, :p] @ np.linalg.inv(prior[:p, :p])
    errors, gains = [], []
    starts = [start for start in split.run_starts if start >= block.start]
    for start, stop in zip(starts, [*starts[1:], block.stop], strict=True):
        true = truth[split.rows[start:stop]]
        if not order:
            estimator = np.linalg.inv(b.T @ np.linalg.inv(u) @ b) @ b.T @ np.linalg.inv(u)
            errors += list(observed[start + 1 : stop] @ estimator.T - true[1:])
            continue
        x = known @ true[0]
        for step in range(stop - start - 1):
            if step == len(gains):
                predicted = a @ (gains[-1][1] if gains else prior - known @ prior[:p]) @ a.T + w
                gain = predicted @ b.T @ np.linalg.inv(b @ predicted @ b.T + u)
                gains.append((gain, predicted - gain @ b @ predicted))
            x = a @ x + gains[step][0] @ (observed[start + 1 + step] - b @ a @ x)
            errors.append(x[:p] - true[step + 1])
    return np.mean(np.square(errors))
