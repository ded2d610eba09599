"""Seeded synthetic feeders, as OpenDSS files."""

import numpy as np

PV_LAW = "%cutin=0 %cutout=0 vminpu=0.5 vmaxpu=1.5"


def write_random_feeder(path, seed):
    """Unbalanced, sometimes meshed, with laterals, every load model, and PV from none to ample."""
    random = np.random.default_rng(seed)
    lines = [f"new circuit.random basekv=12.47 pu={random.uniform(0.98, 1.045):.4f} mvasc3=200"]
    phases = {"sourcebus": (1, 2, 3)}
    size = random.integers(2, 25)
    load_kw, pv_kw = random.choice([300, 2000, 5000]), random.choice([500, 4000, 9000])
    sun = random.choice([0.0, 0.15, 0.6, 1.0, 1.0])
    for k in range(size):
        bus, parent = f"b{k}", list(phases)[-random.integers(1, min(len(phases), 4) + 1)]
        kept = phases[parent] if random.random() < 0.85 else (random.choice(phases[parent]),)
        phases[bus] = kept
        lines.append(_line(f"l{k}", parent, bus, kept, random.uniform(0.2, 2) * 10 / size, random))
        if k == 0 or random.random() < 0.8:
            kw = random.uniform(0.2, 1.8) * load_kw / size
            law = f"model={random.choice([1, 1, 2, 3, 4, 5, 6, 7])} pf={random.uniform(0.8, 1):.3f}"
            if law[6] in "467":  # these jump at their thresholds, where OpenDSS may never settle
                law += " vminpu=0.6 vmaxpu=1.4"
            lines.append(f"new load.d{k} {_joined(bus, kept, random)} kw={kw:.2f} {law}")
        if random.random() < 0.5:
            pmpp = random.uniform(0.3, 1.7) * (len(kept) + 1) / 2 * pv_kw / size
            kva = pmpp * random.choice([0.8, 1.0, 1.1, 1.5])
            rating = f"pmpp={pmpp:.2f} kva={kva:.2f} irradiance={sun}"
            if random.random() < 0.1:
                rating = random.choice(["pmpp=0 kva=50", "pmpp=0 kva=1", f"{rating} kvarmax=0"])
            lines.append(f"new pvsystem.pv{k} {_joined(bus, kept, random)} {rating} {PV_LAW}")
        if len(kept) == 3 and random.random() < 0.1:
            lines.append(f"new capacitor.c{k} bus1={bus} kv=12.47 kvar=300")
    trunk = [bus for bus, kept in phases.items() if len(kept) == 3]
    if len(trunk) > 3 and random.random() < 0.3:
        lines.append(_line("tie", trunk[1], trunk[-1], (1, 2, 3), 3.0, random))
    lines += ["set voltagebases=[12.47] maxiterations=200", "calcvoltagebases", "solve"]
    path.write_text("\n".join(lines))
    return path


def _line(name, start, end, phases, km, random):
    nodes, r = ".".join(map(str, phases)), random.uniform(0.15, 0.7)
    return (
        f"new line.{name} bus1={start}.{nodes} bus2={end}.{nodes} phases={len(phases)} units=km"
        f" length={km:.3f} r1={r:.3f} x1=0.4 r0={r + 0.3:.3f} x0=1.2 normamps=150"
    )


def _joined(bus, phases, random):
    if len(phases) == 3 and random.random() < 0.6:
        return f"bus1={bus} phases=3 kv=12.47 conn={random.choice(['wye', 'delta'])}"
    if len(phases) == 3 and random.random() < 0.3:
        return f"bus1={bus}.1.2 phases=1 kv=12.47 conn=delta"
    return f"bus1={bus}.{random.choice(phases)} phases=1 kv=7.2"
