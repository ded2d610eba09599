from contextlib import closing

import pytest
from sunspec_rig import FEEDER_WITH_CONTROLS

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import FeederSource


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("field") / "small.dss"
    path.write_text(FEEDER_WITH_CONTROLS)
    with closing(open_model(FeederSource(path))) as opened:
        yield opened
