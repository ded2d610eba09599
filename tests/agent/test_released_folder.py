from voltpursuit.agent.record.folder import claim_folder
from voltpursuit.agent.record.tables import SCHEMAS


def test_a_run_that_recorded_nothing_leaves_none_of_its_tables(tmp_path):
    claim = claim_folder(tmp_path / "run", "small")
    for table in SCHEMAS:
        (claim.folder / f"{table}.parquet").mkdir()
    claim.release()
    assert not claim.folder.exists()
