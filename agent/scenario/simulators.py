"""Opens a feeder with the simulator that its file belongs to."""

from pathlib import Path

from ...federates.feeder import FeederModel, FeederSource, Plant, PlantSettings
from ...solver.errors import InputError


def open_model(source: FeederSource) -> FeederModel:
    """Read a feeder with the simulator that its file belongs to."""
    if _is_gridlabd(source.path):
        from ...federates.gridlabd.model import GridlabdModel

        return GridlabdModel(source)
    from ...federates.opendss.model import OpenDSSModel

    return OpenDSSModel(source)


def open_plant(source: FeederSource, settings: PlantSettings) -> Plant:
    """Start the simulator that the feeder's file belongs to."""
    if _is_gridlabd(source.path):
        from ...federates.gridlabd.plant import GridlabdPlant

        return GridlabdPlant(source, settings)
    from ...federates.opendss.plant import OpenDSSPlant

    return OpenDSSPlant(source, settings)


def _is_gridlabd(path: Path) -> bool:
    if not path.is_file():
        raise InputError(path, "", "there is no such file", "Check the path of the model.")
    return path.suffix.lower() == ".glm"
