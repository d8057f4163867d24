"""What the kernel saves in loops: copies of arrays, vectors of counters, and draws."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from diffrax_sig.backend import Request, draws
from diffrax_sig.backend._native import _kernel

from .kernels import by_jax, by_kernel
from .test_primitives import assert_same


def filled(table, count):
    return lax.fori_loop(0, count, lambda k, x: x.at[k].add(x[k + 1] + 1), table)


NESTED = {
    "handed on": (lambda x, n: filled(filled(x, n), 3 - n), False),
    "read again": (lambda x, n: filled(x, n).at[0].add(x[1]), True),
    "kept": (lambda x, n: x.at[0].set(filled(x, n)[1]), True),
    "read inside": (
        lambda x, n: lax.fori_loop(0, n, lambda k, y: y.at[k + 1].add(x[k]), x),
        True,
    ),
    "carried twice": (
        lambda x, n: jnp.add(
            *lax.fori_loop(
                0, n, lambda k, p: (p[0].at[k].add(1), p[1].at[0].add(2)), (x, x)
            )
        ),
        True,
    ),
}


@pytest.mark.parametrize("name", NESTED)
def test_an_inner_loop_works_in_place_only_where_it_may(name, monkeypatch):
    (turn, is_copied), readers, reader = NESTED[name], [], _kernel.PathReader
    monkeypatch.setattr(
        _kernel, "PathReader", lambda *x, **y: readers.append(y) or reader(*x, **y)
    )
    function = lambda x, n: lax.fori_loop(0, n + 1, lambda _, x: turn(x, n), x)
    x = np.random.default_rng(0).integers(0, 9, (13, 600)).astype(np.int32)
    counts = np.arange(13, dtype=np.int32) % 4
    assert_same(by_kernel(function, x, counts), by_jax(function, x, counts), 0)
    assert readers[-1] == {"in_place": not is_copied}


def test_a_lane_that_has_left_a_loop_stays_out_while_the_counter_moves_on():
    def function(n):
        turn = lambda pair: (pair[0] + 1, 2 * pair[1] + pair[0])
        return lax.while_loop(lambda pair: pair[0] != n, turn, (0 * n, n))[1]

    counts = np.arange(19, dtype=np.int32) % 7
    assert_same(by_kernel(function, counts), by_jax(function, counts), 0)


@pytest.mark.parametrize("paths", [1, 13, 67])
def test_draws_ahead_of_a_loop_are_those_of_each_counter(paths):
    def function(key):
        draw = lambda key, k: jnp.stack(draws(key, 7, k, Request(3, 2)))

        def turn(_, k):
            return None, [draw(key, k), draw(key, -1 - k), draw(k, key), draw(7, k)]

        return draw(key, 5), lax.scan(turn, None, jnp.arange(150))[1]

    keys = np.arange(paths, dtype=np.uint32)
    assert_same(by_kernel(function, keys), by_jax(function, keys), 1e-5)


def _buffered(x, i, row):
    """A loop of Equinox's, as that in which Diffrax saves at its `ts`."""
    turn = lambda c: (c[0] + 1, c[1].at[c[0]].set(row, pred=row[0] > 2))
    options = {"max_steps": 5, "buffers": lambda c: c[1], "kind": "lax"}
    return eqxi.while_loop(lambda c: c[0] < i + i % 3, turn, (i, x), **options)[1]


def _pulled(x, i, row):
    return x + jax.vjp(lambda x: x[i], x)[1](row)[0]


UPDATES = {
    "window": lambda x, i, row: lax.dynamic_update_slice(x, row[None, 1:], (i, i)),
    "set": lambda x, i, row: x.at[i].set(row).at[i - 1, 1].set(x[i, 0]).at[i].add(row),
    "dropped": lambda x, i, row: x.at[40 * i].add(row, mode="drop"),
    "overlapping": lambda x, i, row: x.at[jnp.stack([i, 2, i]), 0].add(row),
    "select": lambda x, i, row: jnp.where(
        row[0] > 3, x.at[i].set(row), x.at[2].max(row)
    ),
    "cond": lambda x, i, row: lax.cond(
        row[0] > 3, lambda: x.at[i].set(row + x[1]), lambda: x
    ),
    "loop in a cond": lambda x, i, row: lax.cond(
        i > 0, _buffered, lambda x, *_: x, x.at[i + 1].add(row), i, row
    ),
    "transposed lookup": _pulled,
}


@pytest.mark.parametrize("name", UPDATES)
def test_a_turn_that_changes_a_row_costs_the_same_for_any_number_of_rows(
    name, monkeypatch
):
    def function(x, n):
        turn = lambda k, x: UPDATES[name](x, k - 2, (x[k + n] + 1) % 7)
        return lax.fori_loop(0, 2 * n, turn, x)

    programs, kernel = [], _kernel.Kernel.__init__
    monkeypatch.setattr(
        _kernel.Kernel,
        "__init__",
        lambda *x, **y: programs.append(x[1]) or kernel(*x, **y),
    )
    x = np.random.default_rng(0).integers(0, 9, (13, 100, 3)).astype(np.float32)
    counts = np.arange(13, dtype=np.int32) % 6
    assert_same(by_kernel(function, x, counts), by_jax(function, x, counts), 0)
    graph, live = programs[0].graph, programs[0].analysis.live
    assert len(live) < 450
    # The only loops over all entries are those that copy them in and out.
    loops = [graph.nodes[x].detail for x in live if graph.nodes[x].name == "loop"]
    assert sum(x.is_counted for x in loops) == 2
