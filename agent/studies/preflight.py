"""Checks every case against its model and profiles before any runs, and packs the files."""

from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from ...federates.feeder import FeederModel
from ...solver.errors import InputError
from ..scenario import Scenario
from ..scenario.fleet import Sites
from ..scenario.simulators import open_model, open_plant
from .cases import CONTROLLER, Case, Grid, table_of
from .controller import BUILT_IN
from .shipment import Shipment

# A number under these is valid or not whatever the model and the files hold.
_SELF_CONTAINED = ("cost", "control", "safety", "record", "sensors", "plant", "pv", "generator")


@dataclass
class Preflight:
    """A fault of the scenario refuses the sweep. One of several models may fail: its cases do."""

    shipment: Shipment = field(default_factory=Shipment)
    sites: dict[str, Sites] = field(default_factory=dict)  # by the model's name in the scenario
    notices: dict[str, None] = field(default_factory=dict)
    _broken: dict[tuple[str, str | None], InputError] = field(default_factory=dict)
    _opened: set[tuple[str, str | None]] = field(default_factory=set)

    def check(self, grid: Grid) -> dict[str, str]:
        """Returns the error of each case that cannot run, by the case's text."""
        numeric = [
            key
            for key, values in grid.lists.items()
            if table_of(key) in _SELF_CONTAINED and all(isinstance(x, int | float) for x in values)
        ]
        groups: dict[str, dict[str, Case]] = {}
        for case in grid:  # first what is quick, so that a typing error shows at once
            scenario = grid.scenario(case)
            alike = (
                CONTROLLER,
                "name",
                *numeric,
                *(() if _names_inverters(scenario) else ["fleet"]),
            )
            group = groups.setdefault(case.text(*alike, "limits"), {})
            group.setdefault(case.text(*alike), case)
        with self.shipment.packing():
            for group in groups.values():
                self._check_group(grid, list(group.values()))
        if not self._opened:
            raise next(iter(self._broken.values()))
        faults = ((case, self._broken.get(_models(grid.scenario(case)))) for case in grid)
        return {case.text(): str(error) for case, error in faults if error} if self._broken else {}

    def _check_group(self, grid: Grid, cases: list[Case]) -> None:
        """These differ only in their limits."""
        case, first = cases[0], grid.scenario(cases[0])
        if _models(first) in self._broken:
            return
        try:
            if (opened := self._open(first)) is not None:
                with closing(opened[1]) as model:
                    self._check_plant(opened[0], model)
                    for case in cases:
                        grid.scenario(case).problem(model)
        except InputError as error:
            raise grid.blame(case, error) from None

    def _open(self, scenario: Scenario) -> tuple[Scenario, FeederModel] | None:
        try:
            if scenario.fleet is not None:
                name = scenario.feeder.model
                self.sites[name] = self.sites.get(name) or scenario.fleet_sites()
                scenario = scenario.with_sites(self.sites[name])
            return scenario, open_model(scenario.feeder_source())
        except InputError as error:
            if Path(error.file) == scenario.path:
                raise
            self._broken[_models(scenario)] = error
            return None

    def _check_plant(self, scenario: Scenario, model: FeederModel) -> None:
        source = scenario.plant_source()
        if scenario.plant.model is None:
            settings = scenario.plant_settings(model)
        else:
            with closing(open_model(source)) as own:
                settings = scenario.plant_settings(own)
        told = (*model.notices, *settings.notices)
        if _models(scenario) not in self._opened:  # a plant may read files that a model does not
            with closing(open_plant(source, settings)) as plant:
                told += plant.notices
            self._opened.add(_models(scenario))
        scenario.resolved()  # which finds every other file that the scenario names
        self.notices.update(dict.fromkeys(told))


def check_sweep(scenario: Scenario) -> list[str]:
    """For `check`, which is given no controller of the user's own. Returns notices."""
    listed = (scenario.sweep or {}).get(CONTROLLER, ())
    own = [name for name in listed if isinstance(name, str) and name not in BUILT_IN]
    errors = Preflight().check(Grid(scenario, own))
    notices = [f"The sweep needs a controller of your own named {name!r}." for name in own]
    return notices + [
        f"Some cases of the sweep will fail: {it}" for it in sorted({*errors.values()})
    ]


def _models(scenario: Scenario) -> tuple[str, str | None]:
    return scenario.feeder.model, scenario.plant.model


def _names_inverters(scenario: Scenario) -> bool:
    """Only then can one draw of the fleet be valid and another not."""
    return bool(scenario.event or scenario.profiles.inverters)
