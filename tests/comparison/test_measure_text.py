from trace_eval.report.page import Measure


def test_a_figure_that_rounds_to_zero_has_no_minus_sign():
    measure = Measure("depth", "cm", digits=1, scale=100)
    assert [measure.text(value) for value in (-1e-5, -0.002, 12.3456)] == ["0.0", "-0.2", "1,234.6"]
    assert measure.text(-1e-5, signed=True) == "+0.0"
