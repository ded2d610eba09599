"""A synthetic one-line feeder: too high in the sun, and past saving under a heavy load."""

MODEL = """\
clear
new circuit.lateral basekv=4.16 pu=1.02 bus1=head mvasc3=1000 mvasc1=1000
new line.one bus1=head bus2=end r1=0.6 x1=0.6 r0=0.6 x0=0.6 c1=0 c0=0 length=2 units=km
new load.town bus1=end kv=4.16 kw=1000 kvar=300 vminpu=0.7 vmaxpu=1.2
new pvsystem.farm bus1=end kv=4.16 kva=1000 pmpp=1000 vminpu=0.7 vmaxpu=1.2
set voltagebases=[4.16]
calcvoltagebases
setbusxy bus=head x=1 y=1
setbusxy bus=end x=3 y=2
"""


def write_scenario(folder, time, rows, more=""):
    """`rows` are of seconds, load multiplier and irradiance."""
    folder.mkdir(exist_ok=True)
    (folder / "lateral.dss").write_text(MODEL)
    lines = ["time_s,load,sun", *(",".join(map(str, row)) for row in rows)]
    (folder / "profiles.csv").write_text("\n".join(lines))
    path, repeat = folder / "lateral.toml", "true" if "never" in time else "false"
    path.write_text(f"""
[feeder]
model = "lateral.dss"
[time]
{time}
[profiles]
load = {{ file = "profiles.csv", column = "load", repeat = {repeat} }}
irradiance = {{ file = "profiles.csv", column = "sun", repeat = {repeat} }}
[limits]
min_power_factor = 0.9
{more}
""")
    return path
