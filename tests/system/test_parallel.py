"""Work on several threads that is given up half way."""

import threading
import time

import pytest

from hyperftir._system.parallel import in_order, in_the_background


def test_results_that_were_given_up_can_be_collected_in_another_thread_without_waiting():
    release = threading.Event()
    results = in_order(lambda number: number and release.wait(60), range(9))
    assert next(results) == 0
    collector = threading.Thread(target=results.close)
    collector.start()
    collector.join(20)
    is_stuck = collector.is_alive()
    release.set()
    assert not is_stuck


@pytest.mark.parametrize("fails", [False, True])
def test_no_work_goes_on_once_the_caller_has_given_up_or_seen_a_failure(fails):
    running = set()

    def work(number):
        if number:
            running.add(number)
            time.sleep(0.1)
            running.remove(number)
        elif fails:
            raise ValueError("the first")

    results = in_order(work, range(9))
    if fails:
        with pytest.raises(ValueError, match="the first"):
            next(results)
    else:
        next(results)
        results.close()
    assert not running


def test_calls_in_the_background_keep_their_order_and_the_last_ones_failure_is_raised():
    done = []
    with pytest.raises(ZeroDivisionError), in_the_background() as behind:
        for number in (4, 2, 1, 8, 0):
            behind(lambda number=number: done.append(8 // number))
    assert done == [2, 4, 8, 1]
