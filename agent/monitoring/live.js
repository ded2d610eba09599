"use strict";
// Names come from the user's files, so everything is written as text, never as markup.

const byId = (id) => document.getElementById(id);
const fixed = (value, digits, unit = "") =>
  value == null ? "–" : `${(Number(value.toFixed(digits)) + 0).toFixed(digits)} ${unit}`.trim();

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS(byId("envelope").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

let firstDay = null;  // as year-month-day, if the run has a date

function clock(seconds) {
  if (firstDay) {
    const moment = new Date(Date.parse(firstDay) + seconds * 1000);
    return moment.toISOString().slice(0, 19).replace("T", " ");
  }
  const day = Math.floor(seconds / 86400);
  const time = new Date(seconds * 1000).toISOString().slice(11, 19);
  return day > 0 ? `day ${day + 1}, ${time}` : time;
}

function fill(id, rows) {
  const row = (cells) => element("tr", ...cells.map((cell) => element("td", cell)));
  byId(id).replaceChildren(...rows.map(row));
}

function drawEnvelope(history, limits) {
  const [left, right, top, bottom] = [52, 990, 8, 236];
  const levels = [...limits, ...history.flatMap((row) => row.slice(1, 3))].filter((v) => v != null);
  if (!history.length || !levels.length) return byId("envelope").replaceChildren();
  const [low, high] = [Math.min(...levels) - 0.005, Math.max(...levels) + 0.005];
  const [first, last] = [history[0][0], history.at(-1)[0]];
  const x = (t) => left + ((right - left) * (t - first)) / (last - first || 1);
  const y = (v) => bottom - ((bottom - top) * (v - low)) / (high - low);
  const level = (v, kind) => shape("line", { x1: left, x2: right, y1: y(v), y2: y(v), class: kind });

  const shaded = history.map(([t, , , infeasible], k) => {
    const end = Math.max(x(history[k + 1]?.[0] ?? t), x(t) + 1);
    return infeasible ? `M${x(t)},${top}H${end}V${bottom}H${x(t)}Z` : "";
  });
  const parts = [shape("path", { d: shaded.join(""), class: "infeasible" })];
  const step = [0.01, 0.02, 0.05, 0.1, 0.2].find((s) => (high - low) / s < 9) ?? (high - low) / 8;
  for (let v = Math.ceil(low / step) * step; v < high; v += step) {
    const label = shape("text", { x: left - 8, y: y(v) + 4, "text-anchor": "end" }, v.toFixed(2));
    parts.push(level(v, "grid"), label);
  }
  const ticks = Math.min(4, history.length - 1);
  for (let k = 0; k <= ticks; k++) {
    const t = history[Math.round(((history.length - 1) * k) / (ticks || 1))][0];
    const anchor = k === 0 ? "start" : k === ticks ? "end" : "middle";
    parts.push(shape("text", { x: x(t), y: bottom + 18, "text-anchor": anchor }, clock(t)));
  }
  parts.push(...limits.filter((v) => v != null).map((v) => level(v, "limit")));
  for (const [column, kind] of [[1, "low"], [2, "high"]]) {
    const moves = history.map((row, k) => {
      if (row[column] == null) return "";
      const point = `${x(row[0])},${y(row[column])}`;
      return history[k - 1]?.[column] == null ? `M${point}h0` : `L${point}`;
    });
    parts.push(shape("path", { d: moves.join(""), class: kind }));
  }
  byId("envelope").replaceChildren(...parts);
}

function setStatus(text, kind) {
  Object.assign(byId("status"), { textContent: text, className: kind });
}

function show({ feeder, date, watching, trouble, limits, intervals, faults, last, history }) {
  firstDay = date;
  byId("feeder").textContent = watching ? `${feeder} (watching: nothing is sent)` : feeder;
  document.title = `${feeder} · Voltpursuit`;
  if (trouble) setStatus(trouble, "warn");
  else setStatus(last.status, last.status === "infeasible" ? "bad" : "good");
  byId("faults").replaceChildren(...faults.map((fault) => element("li", fault)));
  drawEnvelope(history, limits);
  if (!last) return;

  const total = Object.values(intervals).reduce((sum, count) => sum + count, 0);
  const figures = {
    Time: clock(last.time_s),
    "Infeasible intervals": `${intervals.infeasible ?? 0} of ${total}`,
    Available: fixed(last.available_kw, 0, "kW"),
    Curtailed: fixed(last.curtailed_kw, 1, "kW"),
    "Model error": fixed(last.model_error_pu, 4, "pu"),
    "Last solve": fixed(last.solve_s && last.solve_s * 1000, 2, "ms"),
  };
  const tile = ([name, value]) => element("div", element("dt", name), element("dd", value));
  byId("figures").replaceChildren(...Object.entries(figures).map(tile));

  fill("alarms", last.slacks.map(([kind, name, phase, value, unit]) =>
    [kind, name, phase, fixed(value, unit === "pu" ? 4 : 1, unit)]));
  byId("alarm-note").textContent =
    last.violated > last.slacks.length ? `the ${last.slacks.length} largest of ${last.violated}`
    : last.violated || faults.length ? "" : "none";
  fill("setpoints", last.setpoints.map(([name, ...values]) =>
    [name, ...values.map((value) => fixed(value, 1))]));
  byId("device-section").hidden = !last.devices.length;
  const state = (name, position) =>
    name.startsWith("tap.") ? fixed(position, 5) : position ? "closed" : "open";
  fill("devices", last.devices.map(([name, position, operations]) =>
    [name, state(name, position), fixed(operations, 0)]));
  byId("setpoint-note").textContent = last.inverters > last.setpoints.length
    ? `the ${last.setpoints.length} most curtailed, of ${last.inverters}` : "";
}

async function poll() {
  let state;
  try {
    state = await (await fetch("live.json", { signal: AbortSignal.timeout(5000) })).json();
  } catch {
    setStatus("no answer from the agent", "bad");
  }
  setTimeout(poll, 1000);
  document.querySelector("main").classList.toggle("old", !state);
  if (state) show(state);
}

poll();
