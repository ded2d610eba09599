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
  const voltages = history.flatMap((row) => row.slice(1, 3)).filter((v) => v != null);
  byId("voltage-section").hidden = !voltages.length;
  if (!voltages.length) return;
  // One unit is one pixel, so the labels keep their size on a phone.
  const width = byId("voltage-section").clientWidth;
  const [left, right, top, bottom] = [38, width - 4, 10, 216];
  byId("envelope").setAttribute("viewBox", `0 0 ${width} ${bottom + 24}`);
  const levels = [...limits.filter((v) => v != null), ...voltages];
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
    const label = shape("text", { x: left - 6, y: y(v) + 4, "text-anchor": "end" }, v.toFixed(2));
    parts.push(level(v, "grid"), label);
  }
  const ticks = Math.min(4, history.length - 1, Math.floor((right - left) / (11 * clock(last).length)) || 1);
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
  Object.assign(byId("status"), { textContent: text, className: `verdict ${kind}` });
}

function explanation([title, answers]) {
  const pair = ([question, answer]) => [element("dt", question), element("dd", answer)];
  const list = element("dl", ...Object.entries(answers).flatMap(pair));
  return Object.assign(element("section", element("h3", title), list), { className: "alarm" });
}

function showFigures(last, intervals, [, low, high]) {
  const total = Object.values(intervals).reduce((sum, count) => sum + count, 0);
  const figures = [
    ["Time", clock(last.time_s)],
    ["Intervals in alarm", `${intervals.infeasible ?? 0} of ${total}`],
    ["Highest voltage", fixed(high, 4, "pu")],
    ["Lowest voltage", fixed(low, 4, "pu")],
    ["Solar curtailed", fixed(last.curtailed_kw, 1, "kW"), `of ${fixed(last.available_kw, 0, "kW")}`],
    ["Reactive power", fixed(last.q_kvar && Math.abs(last.q_kvar), 0, "kvar"),
      last.q_kvar <= -0.5 ? "absorbed" : last.q_kvar >= 0.5 ? "injected" : ""],
    ["Model error", fixed(last.model_error_pu, 4, "pu"), "against the meters"],
    ["Time to decide", fixed(last.solve_s && last.solve_s * 1000, 2, "ms")],
  ];
  const tile = ([name, value, remark = ""]) => element("div", element("dt", name),
    element("dd", element("strong", value), element("small", remark)));
  byId("figures").replaceChildren(...figures.filter(([, value]) => value !== "–").map(tile));
}

function show({ feeder, date, status, limits, intervals, alarms, faults, last, history }) {
  firstDay = date;
  byId("feeder").textContent = feeder;
  document.title = `${feeder} · Voltpursuit`;
  setStatus(...status);
  drawEnvelope(history, limits);
  byId("alarm-section").hidden = !alarms.length && !faults.length;
  byId("faults").replaceChildren(...faults.map((fault) => element("li", fault)));
  byId("explanations").replaceChildren(...alarms.map(explanation));
  byId("limit-section").hidden = !last?.violated;
  if (!last) return;

  showFigures(last, intervals, history.at(-1));
  fill("alarms", last.slacks);
  byId("alarm-note").textContent = last.violated > last.slacks.length
    ? `the worst ${last.slacks.length} of ${last.violated}` : last.violated;
  byId("setpoint-section").hidden = !last.setpoints.length;
  fill("setpoints", last.setpoints.map(([name, ...values]) =>
    [name, ...values.map((value) => fixed(value, 1))]));
  byId("setpoint-note").textContent = last.inverters > last.setpoints.length
    ? `the ${last.setpoints.length} most curtailed, of ${last.inverters}` : "";
  byId("device-section").hidden = !last.devices.length;
  fill("devices", last.devices.map(([name, position, operations]) => {
    const isTap = name.startsWith("tap.");
    const state = position == null ? "local control"
      : isTap ? fixed(position, 5) : position ? "closed" : "open";
    const own = name.slice(name.indexOf(".") + 1);
    return [`${isTap ? "Tap" : "Capacitor"} ${own}`, state, fixed(operations, 0)];
  }));
}

async function poll() {
  let state;
  try {
    state = await (await fetch("live.json", { signal: AbortSignal.timeout(5000) })).json();
  } catch {
    setStatus("The agent does not answer. The run may have ended.", "bad");
  }
  setTimeout(poll, 1000);
  document.querySelector("main").classList.toggle("old", !state);
  if (state) show(state);
}

poll();
