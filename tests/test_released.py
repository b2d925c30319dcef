from conftest import ROOT


def test_a_program_written_for_the_first_release_still_runs(run):
    assert run(ROOT / "tests" / "data" / "released_program.py").stdout.endswith("all is there\n")
