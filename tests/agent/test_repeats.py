import logging

from voltpursuit.agent.loop.repeats import Repeats


def test_each_kind_of_warning_shows_once_but_errors_and_a_failing_record_always(caplog):
    lines = [
        (logging.WARNING, "event=alarm_raised alarm=voltage_min time_s=0", True),
        (logging.WARNING, "event=alarm_cleared alarm=voltage_min time_s=60", True),
        (logging.WARNING, "event=alarm_raised alarm=voltage_min time_s=120", False),
        (logging.WARNING, "event=alarm_raised alarm=voltage_max time_s=120", True),
        (logging.WARNING, "No setpoints at 23:00: the inverters go to the safe state.", True),
        (logging.WARNING, "No setpoints at day 2 01:00: the inverters go to the safe", False),
        *2 * [(logging.WARNING, "event=alarm_raised alarm=record_failing time_s=0", True)],
        *2 * [(logging.ERROR, "The solver failed.", True)],
    ]
    repeats = Repeats()
    with caplog.at_level(logging.DEBUG, "voltpursuit"):
        for level, text, _ in lines:
            repeats.log("voltpursuit.alarms", level, text)
    passed = [(one.levelno, one.message) for one in caplog.records if one.name != "voltpursuit"]
    assert passed == [(level if shown else logging.DEBUG, text) for level, text, shown in lines]
    assert caplog.text.count("not printed again") == 1
