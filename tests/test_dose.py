"""pipelines/dose.py, from its generated matrix to its plans."""

from threadpoolctl import threadpool_limits

from pipelines import dose


def test_a_sketch_gives_a_plan_near_the_best_and_the_largest_entries_do_not(capsys):
    with threadpool_limits(1):
        best, sampled = dose.run(["--radius=40", "--samples=150000", "--method=balanced"])
        largest = dose.run(["--radius=40", "--samples=150000", "--method=top"])[1]
    assert 0.99 * best < sampled < 1.06 * best < largest
    assert f"true objective {sampled:.1f}" in capsys.readouterr().out
