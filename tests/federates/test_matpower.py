from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from voltpursuit.federates.matpower import read_case
from voltpursuit.federates.matpower.statements import read_fields
from voltpursuit.solver.case import Piecewise, Polynomial
from voltpursuit.solver.errors import InputError

# A synthetic case. Tests refer to its line numbers.
CASE = """\
function mpc = four
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	70	3	0	0	0	0	1	1	5	110	1	1.1	0.9;
	3	1	90	30	2	-19	1	1	0	110	1	1.05	0.95;
	12	4	10	0	0	0	1	1	0	110	1	1.1	0.9;
	9	2	40	10	0	0	1	1	0	110	1	1.1	0.9;
];
mpc.gen = [
	70	0	0	Inf	-Inf	1	100	1	200	10;
	70	0	0	50	-50	1	100	0	80	0;
	12	0	0	50	-50	1	100	1	80	0;
	9	0	0	40	-30	1	100	1	60	0;
];
mpc.branch = [
	70	3	0.01	0.1	0.02	120	0	0	0	0	1	-30	30;
	3	9	0	0.2	0	0	0	0	0.98	-3	1	0	0;
	3	12	0.01	0.1	0	0	0	0	0	0	1	-360	360;
	70	9	0.01	0.1	0	0	0	0	0	0	0	-360	360;
];
mpc.gencost = [
	2	0	0	3	0.01	20	5	0	0	0;
	2	0	0	2	1	0	0	0	0	0;
	2	0	0	2	2	0	0	0	0	0;
	1	0	0	3	0	0	30	300	60	1500;
];
"""


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "four.m").write_bytes(text.encode(encoding))
        return read_case(tmp_path / "four.m")

    return from_text


def test_only_what_is_in_service_is_read(read):
    case = read(CASE)
    buses, units, circuits = case.buses, case.units, case.circuits
    assert buses.number.tolist() == [70, 3, 9]
    assert buses.reference.tolist() == [True, False, False]
    assert buses.demand_mva.tolist() == [0, 90 + 30j, 40 + 10j]
    assert (buses.shunt_mva[1], buses.v_min[1], buses.v_max[1]) == (2 - 19j, 0.95, 1.05)
    assert units.bus.tolist() == [0, 2]
    assert (units.p_min_mw.tolist(), units.q_max_mvar.tolist()) == ([10, 0], [np.inf, 40])
    assert units.cost == (Polynomial((5, 20, 0.01)), Piecewise(((0, 0), (30, 300), (60, 1500))))
    assert (circuits.start.tolist(), circuits.end.tolist()) == ([0, 1], [1, 2])
    assert circuits.tap == pytest.approx([1, 0.98 * np.exp(-3j * np.pi / 180)])
    assert circuits.rating_mva.tolist() == [120, np.inf]
    assert circuits.angle_min_deg.tolist() == [-30, -np.inf]
    assert circuits.angle_max_deg.tolist() == [30, np.inf]


SAME = {
    "windows": CASE.replace("\n", "\r\n"),
    "old mac": CASE.replace("\n", "\r"),
    "commas": CASE.replace("\n\t", "\n").replace("\t", ","),
    "commas and spaces": CASE.replace("\n\t", "\n").replace("\t", " , "),
    "no semicolons": CASE.replace(";", ""),
    "one line": CASE.replace(";\n", ";"),
    "no header": CASE.partition("\n")[2],
    "another name": CASE.replace("mpc", "grid"),
    "comments": CASE.replace(";\n", "; % it's 50% ]; mpc.bus = [\n"),
    "block comment": CASE + "%{\nmpc.baseMVA = 1;\n  %{\n%}\nrun(x)\n%}\n",
    "commented row": CASE.replace("mpc.gen = [", "mpc.gen = [\n% 3 0 0 1 1 1 1 1 1 1;"),
    "continuation": CASE.replace("\t110\t", " ... kV follows\n 110 "),
    "names": CASE + "mpc.bus_name = {\n'Zoë''s %1 }';\n\"b;\"; 'c', {'d'}};\n",
    "text table": CASE + "mpc.genfuel = ['ng'; 'pv'];\n",
    "number spellings": CASE.replace("0.02", "2.D-2").replace("\t90\t", "\t+.9e2\t"),
    "arithmetic": CASE.replace("\t90\t30", "\t100 - 10\t3*(4 + 6)").replace("= 100;", "= 1e3/10;"),
    "pasted": CASE.replace("\t-", "\u00a0\u2212").replace("'2'", "\u20182\u2019"),
    "after the end": CASE + "return;\nmpc.baseMVA = 1;\n",
    "a DC line out of service": CASE + "mpc.dcline = [70 3 0 10 10];\nmpc.A = [];\n",
    "an idle capability curve": CASE + "mpc.gen(4, 11:16) = [0 60 -90 90 -30 40];",
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_other_spellings_give_the_same_case(read, text):
    np.testing.assert_equal(asdict(read(text)), asdict(read(CASE)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    np.testing.assert_equal(asdict(read("% Zürich\n" + CASE, encoding)), asdict(read(CASE)))


def test_format_1_holds_results_where_format_2_holds_angle_limits(read):
    header = "function [baseMVA, bus, gen, branch, areas, gencost] = four\n"
    case = read(header + CASE.split("\n", 2)[2].replace("mpc.", ""))
    assert case.buses.number.tolist() == [70, 3, 9]
    assert case.circuits.angle_max_deg.tolist() == [np.inf, np.inf]


def test_unit_conversions_are_applied(read):
    case = read(
        CASE
        + """
        [~, ~, ~, ~, BUS_I, BUS_TYPE, PD, QD, GS, BS, ...
            BUS_AREA, VM, VA, BASE_KV] = idx_bus;
        [F_BUS, T_BUS, BR_R, BR_X] = idx_brch();
        ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / ohms;
        mpc.bus(:, QD) = mpc.bus(:, PD) * tan(acos(0.8));
        mpc.bus(:, PD:QD) = mpc.bus(:, PD:QD) ./ 1e3;
        """
    )
    assert case.circuits.impedance == pytest.approx(np.array([0.01 + 0.1j, 0.2j]) / 121)
    assert case.buses.demand_mva == pytest.approx([0, 0.09 + 0.0675j, 0.04 + 0.03j])


def test_rows_can_be_edited_added_and_deleted(read):
    case = read(
        CASE
        + """define_constants
        mpc.gen(mpc.gen(:, GEN_BUS) == 70 & mpc.gen(:, PMAX) < 100, GEN_STATUS) = 1;
        mpc.branch(end + 1, :) = mpc.branch(1, :); mpc.branch(end, ANGMAX) = 12;
        mpc.branch(2, :) = [];
        mpc.gencost = [mpc.gencost; ones(size(mpc.gen, 1), 1) * [2 0 0 2 7 zeros(1, 5)]];
        """
    )
    assert case.units.p_max_mw.tolist() == [200, 80, 60]
    assert case.circuits.angle_max_deg.tolist() == [30, 12]
    assert case.units.reactive_cost == (Polynomial((0, 7)),) * 3


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2, 3]", [[-1, 3]]),
        ("[a (2)]", [[4, 5, 6, 2]]),
        ("[a(2) -a(end)]", [[5, -6]]),
        ("[a' a']", [[4, 4], [5, 5], [6, 6]]),
        ("-2^2", [[-4]]),
        ("2^-1", [[0.5]]),
        ("2^3^2", [[64]]),
        ("8/2/2 - 1 - 1", [[0]]),
        ("6./a(3)", [[1]]),
        ("1:2:6", [[1, 3, 5]]),
        ("1:1+1", [[1, 2]]),
        ("a * a'", [[77]]),
        ("a(find(a ~= 5))", [[4, 6]]),
        ("max(a, 5)", [[5, 5, 6]]),
        ("(a > 4) + (a > 5)", [[0, 1, 2]]),
    ],
)
def test_arithmetic_follows_matlab(tmp_path, expression, value):
    fields = read_fields(tmp_path, f"a = [4 5 6];\nx = {expression};")
    assert fields["x"].data.tolist() == value


REFUSED = [
    (CASE + "mpc = scale_load(2, mpc);", "line 28: it calls scale_load"),
    (CASE + "for k = 1:3\n mpc.bus(k, 3) = 0;\nend", "line 28: 'for' starts no assignment"),
    (CASE + "if 0\n mpc.baseMVA = 1;\nend", "line 28: 'if' starts no assignment"),
    (CASE + "mpc.bus(:, PD) = 0;", "line 28: PD is neither"),
    (CASE + "mpc.baseMVA *= 2;", "line 28: 'mpc.baseMVA' starts no assignment"),
    (CASE + "other = mpc;", "line 28: mpc is neither"),
    (CASE + "mpc = 3;", "line 28: it replaces mpc"),
    (CASE + "end\nmpc.baseMVA = 1;", "line 29: a statement follows"),
    (CASE + "x = mpc.bus(9, 1);", "line 28: index 9 is past the last one, 4"),
    (CASE + "x = zeros(1e5, 1e5);", "line 28: a matrix must have"),
    (CASE + "x = " + "(" * 2000, "line 28: brackets are nested too deeply"),
    (CASE + "mpc.dcline = [70 3 1 10 10];", "line 28: mpc.dcline adds DC lines"),
    (CASE + "mpc.reserves.req = 150;", "line 28: mpc.reserves.req adds reserve"),
    (CASE + "mpc.gen(4, 11:16) = [0 60 -30 40 -30 20];", "line 14, gen row 4: its capability"),
    (CASE.replace("\t90\t30\t", "\t90\t"), "line 6: this row has 12 entries"),
    (CASE.replace("1.05", "1,05"), "line 6: commas and spaces"),
    (CASE.replace("\t90\t", "\t9O\t"), "line 6: 'O' in place of"),
    (CASE.replace("\t90\t", "\tNaN\t"), "line 6, bus row 2: PD is nan"),
    (CASE.replace("1.05\t0.95", "0.95\t1.05"), "line 6, bus row 2: no value lies between"),
    (CASE.replace("\t12\t4", "\t3\t4"), "line 7, bus row 3: bus 3 is listed twice"),
    (CASE.replace("\t3\t9\t", "\t3\t8\t"), "line 18, branch row 2: bus 8 is not in mpc.bus"),
    (CASE.replace("\t0\t0.2\t", "\t0\t0\t"), "line 18, branch row 2: the branch has no imp"),
    (CASE.replace("60\t1500", "60\t400"), "line 26, gencost row 4: the piecewise-linear cost is"),
    (CASE.replace("\t3\t0.01\t20", "\t7\t0.01\t20"), "line 23, gencost row 1: NCOST = 7"),
    (CASE.replace("];\nmpc.gen ", "mpc.gen "), "line 4: this table is never closed"),
    (CASE[:-20], "line 26: the file ends"),
    (CASE + "mpc.gencost(1, :) = [];", "gencost has 3 rows for 4 generators"),
    (CASE + "mpc.gen(:, 8) = 0;", "no generator is in service"),
    (CASE.partition("mpc.gencost")[0], "the case has no mpc.gencost"),
    (CASE.replace("baseMVA", "basemva"), "Did you mean 'basemva'"),
    ("", "the case has no mpc.bus"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_faults_are_refused_by_line(read, text, message):
    with pytest.raises(InputError) as caught:
        read(text)
    assert message in str(caught.value)
    assert caught.value.cure


def test_nothing_is_run(read, tmp_path):
    with pytest.raises(InputError, match="line 28: it calls system"):
        read(CASE + f"x = system('touch {tmp_path / 'ran'}');")
    assert not (tmp_path / "ran").exists()


@settings(max_examples=300)
@given(
    st.integers(0, len(CASE)),
    st.integers(0, 6),
    st.text("[](){};,:'\"%.=-+*^ \n09eIx", max_size=3),
)
def test_a_damaged_file_gives_a_case_or_a_message(tmp_path_factory, at, cut, typed):
    path = tmp_path_factory.getbasetemp() / "damaged.m"
    path.write_text(CASE[:at] + typed + CASE[at + cut :])
    try:
        outcome = read_case(path).size
    except InputError as error:
        outcome = error.file
    assert outcome in (2, 3, 4, str(path))


def test_a_published_case(shared):
    case = read_case(shared / "data/pglib/pglib_opf_case1354_pegase.m")
    assert (case.size, len(case.units.bus), len(case.circuits.start)) == (1354, 260, 1991)
