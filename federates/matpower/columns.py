"""The names that MATPOWER gives to the columns of its tables, counted from 1 as it does."""


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


BUS = _numbered(
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"
)
GEN = _numbered(
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"
)
BRANCH = _numbered(
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"
)
COST = _numbered("MODEL STARTUP SHUTDOWN NCOST COST")

# What each of MATPOWER's index functions returns, in the order of its outputs.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE") | BUS,
    "idx_gen": dict(list(GEN.items())[:10])
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | GEN,
    "idx_brch": dict(list(BRANCH.items())[:11])
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | BRANCH
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | COST,
}
