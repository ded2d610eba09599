"""The search for positions, against the simulator's own networks and an exhaustive search."""

import itertools
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from regulated import MODEL, STEP, scenario

from voltpursuit.agent.control.positions.terms import Commanded
from voltpursuit.agent.control.positions.wear import Wear
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.positions.search import Case, search_positions
from voltpursuit.solver.positions.sensitivity import step_sensitivity
from voltpursuit.solver.positions.stamps import moved
from voltpursuit.solver.problem import Conditions
from voltpursuit.solver.reduced.iterate import Evaluator

OTHER_KINDS = """\
new transformer.ab phases=1 buses=[end.1.2 far.1.2] conns=[delta delta] kvs=[12.47 12.47] xhl=1
new transformer.cb phases=1 buses=[end.3.2 far.3.2] conns=[delta delta] kvs=[12.47 12.47] xhl=1
new line.jumper phases=1 bus1=end.2 bus2=far.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
new regcontrol.ab transformer=ab winding=2 vreg=120 ptratio=104
new regcontrol.cb transformer=cb winding=2 vreg=120 ptratio=104
new load.far bus1=far conn=delta kv=12.47 kw=60
new transformer.service buses=[mid low] kvs=[12.47 0.48] kvas=[500 500] xhl=4 %imag=1 numtaps=8
new regcontrol.service transformer=service winding=2 tapwinding=1 vreg=120 ptratio=2.3
new autotrans.auto buses=[head side] conns=[s w] kvs=[12.47 4.16] kvas=[900 900] xhx=3
new regcontrol.auto transformer=auto winding=2 vreg=120 ptratio=20
new load.side bus1=side kv=4.16 kw=50
new capacitor.delta bus1=mid conn=delta kv=12.47 numsteps=3 kvar=[50 100 200]
set voltagebases=[69 12.47 4.16 0.48] controlmode=off
calcvoltagebases
"""


def opened(folder, **tables):
    study = scenario(folder, **tables)
    return study, closing(open_model(study.feeder_source()))


def moves_of(model, chosen, positions, price=0.0):
    controls = [model.controls[k] for k in chosen]
    wear = Wear(controls, model.stamps(chosen), Commanded(tuple(chosen), price))
    return wear.moves(0.0, positions[list(chosen)], np.zeros(len(chosen), bool))


def anywhere(model, random):
    """With the steps of each bank closed in order."""
    positions = np.array([random.choice(control.positions) for control in model.controls])
    for bank in {control.part_of for control in model.controls} - {""}:
        steps = np.array([control.part_of == bank for control in model.controls])
        positions[steps] = np.sort(positions[steps])[::-1]
    return positions


def test_stamps_give_the_simulators_admittance_for_every_kind_of_device(tmp_path):
    with opened(tmp_path, model=MODEL + OTHER_KINDS)[1] as model:
        stamps, start = model.stamps(range(len(model.controls))), model.state.positions
        assert len(stamps) == 13
        for end in (anywhere(model, np.random.default_rng(seed)) for seed in range(5)):
            ours, theirs = moved(model.network, stamps, start, end), model.network_at(end)
            assert abs(theirs.admittance - model.network.admittance).max() > 10
            assert abs(ours.admittance - theirs.admittance).max() < 1e-6


def test_a_steps_sensitivity_is_what_the_step_does(tmp_path):
    study, opening = opened(tmp_path, cost={"losses": 1.0})
    with opening as model:
        problem, state, every = study.problem(model), model.state, range(len(model.controls))
        now = Conditions(state.demand_kva, 0.2 * state.available_kw)

        def point_at(positions):
            evaluator = Evaluator(replace(problem, network=model.network_at(positions)))
            evaluator.enter(now)
            return evaluator, evaluator.at(evaluator.ideal, None)

        moves, (evaluator, point) = (
            moves_of(model, every, state.positions),
            point_at(state.positions),
        )
        by_step = step_sensitivity(evaluator, point, moves, np.zeros(len(every), int))
        for k, steps in enumerate(np.eye(len(every), dtype=int)):
            way = 1 if moves.bounds[1][k] else -1
            after = point_at(moves.positions(way * steps))[1]
            change = way * (after.excess - point.excess)
            assert by_step.excess[:, k] == pytest.approx(change, abs=0.03 * abs(change).max())
            assert by_step.cost[k] == pytest.approx(
                way * (after.cost - point.cost), rel=0.15, abs=0.02
            )


@pytest.mark.parametrize(("load", "sun"), [(0.3, 1.0), (0.9, 0.0), (0.6, 0.3)])
def test_the_search_is_within_a_percent_of_an_exhaustive_one(tmp_path, load, sun):
    """Over the tap changer and both steps of the capacitor, with a price on losses."""
    control = {"taps": "sub", "capacitors": True}
    study, opening = opened(tmp_path, cost={"losses": 1.0}, control=control)
    with opening as model:
        problem, state = study.problem(model), model.state
        moves = moves_of(model, study.commanded(model).controls, state.positions)
    now = Conditions(load * state.demand_kva, sun * state.available_kw)

    def cost(positions):
        network = moved(problem.network, moves.stamps, moves.present, np.array(positions))
        found = FeederSolver(replace(problem, network=network)).solve(replace(now, optional=True))
        return found.cost if found.status == "optimal" else np.inf

    least = min(map(cost, itertools.product(*moves.allowed)))
    assert cost(search_positions(problem, moves, [Case(now)], cold=True).positions) < 1.01 * least
    assert cost(moves.present) > 1.01 * least


@pytest.mark.parametrize("seed", range(4))
def test_taps_in_series_are_brought_back_from_anywhere(tmp_path, seed):
    study, opening = opened(tmp_path)
    with opening as model:
        start, state = anywhere(model, np.random.default_rng(seed)), model.state
        problem = replace(study.problem(model), network=model.network_at(start))
        now, moves = (
            Conditions(state.demand_kva, 0 * state.available_kw),
            moves_of(model, range(6), start),
        )
        assert FeederSolver(problem).solve(now).status == "infeasible"
        choice = search_positions(problem, moves, [Case(now)], cold=True)
        cured = replace(problem, network=model.network_at(choice.positions))
    assert FeederSolver(cured).solve(now).status == "optimal"
    assert choice.trials <= 5


def test_no_bus_is_harmed_to_relieve_another(tmp_path):
    """The tap changer alone cannot lift the far end without taking the town past its limit."""
    study, opening = opened(tmp_path, control={"taps": "sub"})
    with opening as model:
        problem, state = study.problem(model), model.state
        now = Conditions(1.6 * state.demand_kva, 0 * state.available_kw)
        choice = search_positions(problem, moves_of(model, [0], state.positions, 0.5), [Case(now)])
        positions = np.append(choice.positions, state.positions[1:])
        after = FeederSolver(replace(problem, network=model.network_at(positions))).solve(now)
    before = FeederSolver(problem).solve(now)
    assert {slack.constraint for slack in after.slacks} == {"voltage_min"}
    assert after.slacks[0].value < before.slacks[0].value - 0.02
    assert abs(after.voltages)[problem.network.probes.served].max() > 1.05 - 1.2 * STEP


@pytest.mark.parametrize("held", [True, False])
def test_an_overvoltage_is_taken_back_at_a_low_buss_cost_only_if_it_is_our_own(tmp_path, held):
    study, opening = opened(tmp_path, control={"taps": "sub"})
    with opening as model:
        state = model.state
        high = np.append(1 + 13 * STEP, np.ones(len(state.positions) - 1))
        problem = replace(study.problem(model), network=model.network_at(high))
        now = Conditions(1.6 * state.demand_kva, 0 * state.available_kw)
        moves, seen = moves_of(model, [0], high, 0.5), np.full(len(problem.v_max), held)
        high[0] = search_positions(problem, moves, [Case(now)], held=seen).positions[0]
        after = FeederSolver(replace(problem, network=model.network_at(high))).solve(now)
    before = {slack.constraint for slack in FeederSolver(problem).solve(now).slacks}
    assert before == {"voltage_min", "voltage_max"}
    assert {slack.constraint for slack in after.slacks} == ({"voltage_min"} if held else before)


def test_a_limit_that_no_device_reaches_moves_none(tmp_path):
    band = [{"buses": "grid", "v_min": 1.02}]
    study, opening = opened(tmp_path, limits={"band": band})
    with opening as model:
        problem, state = study.problem(model), model.state
        moves = moves_of(model, range(4), state.positions, 0.5)
    now = Conditions(0.7 * state.demand_kva, 0.3 * state.available_kw)
    assert {slack.element for slack in FeederSolver(problem).solve(now).slacks} == {"grid"}
    assert not search_positions(problem, moves, [Case(now)]).steps.any()


def test_transformers_in_parallel_step_together(tmp_path):
    twin = "new transformer.twin like=sub buses=[grid head]\n"
    twin += "new regcontrol.twin like=sub transformer=twin\n"
    study, opening = opened(tmp_path, model=MODEL + twin, control={"taps": ["sub", "twin"]})
    with opening as model:
        problem, state = study.problem(model), model.state
        moves = moves_of(model, study.commanded(model).controls, state.positions, 0.5)
    now = Conditions(1.1 * state.demand_kva, 0 * state.available_kw)
    first, second = search_positions(problem, moves, [Case(now)]).steps
    assert first == second > 0
