"""Each second counts once, under the right name."""

from msfem_dolfinx.support.stopwatch import COMPILING, Stopwatch


def test_compiling_is_taken_out_of_the_stage_that_needed_it(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr(Stopwatch, "_compiled", 0.0)

    def spend(seconds, block):
        with block:
            now[0] += seconds

    clock = Stopwatch()
    spend(100, Stopwatch()(COMPILING))  # outside any stage of this clock
    with clock("stepping"):
        now[0] += 1
        spend(2, Stopwatch()(COMPILING))
        with clock("estimate"):
            now[0] += 4
            spend(8, Stopwatch()(COMPILING))
    assert clock.seconds == {COMPILING: 10, "stepping": 1, "estimate": 4}
