"""A result in a terminal and in a notebook."""

from xml.etree import ElementTree

import jax
import numpy as np

from hedepso_jax.core.named import Named
from tests.core.results import Later, counting, made


def test_one_run_prints_its_variables_by_name_and_in_order():
    flags = Named(tau=np.True_, shift=np.array([False, True]))
    assert repr(made(cls=Later, at_bounds=flags)).splitlines() == [
        "Result",
        "    message: The search finished within its budget.",
        "    success: True",
        "        fun: 0.125",
        "          x: tau   = 0.5",
        "             shift = [0.25 1.25]",
        "  at_bounds: tau, shift[1]",
        "       nfev: 100",
        "       njev: 10",
        "        nit: 1",
    ]
    assert "at_bounds" not in repr(made(cls=Later, at_bounds=jax.tree.map(np.zeros_like, flags)))


def test_a_plain_vector_and_nested_variables():
    text = repr(made(cls=Later, x=counting(2), at_bounds=np.array([False, True])))
    assert "x: [0. 1.]\n  at_bounds: x[1]\n" in text
    assert "layers[0].w = 2.0" in repr(made(x={"layers": [{"w": 2.0}], "act": abs}))


def test_several_runs_print_the_best_feasible_one():
    violation = np.array([[1.0, 1, 1], [1, 0, 0]])
    flags = Named(tau=counting(2, 3) == 4, shift=counting(2, 3, 2) < 2)
    text = repr(made(2, 3, cls=Later, violation=violation, at_bounds=flags))
    assert text.startswith("Result of 2 x 3 runs") and "success: 2 of 6" in text
    assert "best run: [1, 1], with fun 4.125\n          x: tau   = 4.5" in text
    assert text.endswith("at_bounds: tau")
    assert repr(made(0)) == "Result of 0 runs"


def test_what_is_long_is_shortened():
    x = Named({"a" * 99 + "\nz": counting(50, 50)} | {f"v{i}": counting(1) for i in range(500)})
    text = repr(made(cls=Later, x=x, at_bounds=jax.tree.map(lambda leaf: leaf >= 0, x)))
    assert len(text.splitlines()) < 30 and r"aa\nz = " in text and "a" * 20 not in text
    assert "shape (50, 50)" in text and "and 481 more" in text and "and 2,992 more" in text


def test_names_stay_text_in_the_table():
    name = "<b>$a$ & b</b>"
    page = made(
        2, cls=Later, x={name: counting(2)}, at_bounds={name: np.ones(2, bool)}
    )._repr_html_()
    table = ElementTree.fromstring(page)
    rows = [["".join(cell.itertext()) for cell in row] for row in table.iter("tr")]
    assert rows[-2:] == [["x", name, "0.0"], ["at_bounds", name]]
    assert table.find(".//b") is None and "$a$" not in page


def test_placeholders_print_plainly():
    shapes = jax.eval_shape(lambda result: result, made(3))
    assert repr(shapes).startswith("Result(x=") and shapes._repr_html_() is None
