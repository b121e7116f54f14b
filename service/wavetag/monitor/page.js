"use strict";
// Everything from the service is set as text or as a number, and never parsed as markup.

const SILENT_AFTER_S = 10;
const MAX_ELLIPSE_DEG = 20; // larger ones say nothing, and would cover the map
const MAGNIFY = { accept: 5, reject: 1 }; // a good fit's true ellipse is smaller than its dot
const CONTOUR_68 = Math.sqrt(-2 * Math.log(0.32));
const STATES = ["silent", "outliers", "offset", "masked", "quiet", "ok"];
const FAULTS = STATES.slice(0, 3);

const byId = (id) => document.getElementById(id);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const fixed = (value, digits = 0, unit = "") =>
  value == null ? "–" : value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }) + unit;
const duration = (s) => (s == null ? "–" : s < 1e-3 ? fixed(s * 1e6, 1, " µs") : fixed(s * 1e3, 1, " ms"));

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

function fillTable(id, rows, classOf = () => "") {
  byId(id).replaceChildren(...rows.map((cells) => {
    const row = document.createElement("tr");
    row.className = classOf(cells);
    for (const cell of cells) row.insertCell().append(cell);
    return row;
  }));
}

// North is up and west is left, as azimuth runs. Below the horizon, events sit on the rim.
function onSky(zenith, azimuth) {
  const radius = Math.min(zenith, 96), angle = (azimuth * Math.PI) / 180;
  return [-radius * Math.sin(angle), -radius * Math.cos(angle)];
}

function ellipse([zenith, azimuth, sigmaZenith, sigmaAzimuth, correlation], scale) {
  return Array.from({ length: 20 }, (_, i) => {
    const u = scale * Math.cos((i * Math.PI) / 10), v = scale * Math.sin((i * Math.PI) / 10);
    const across = correlation * u + Math.sqrt(Math.max(1 - correlation ** 2, 0)) * v;
    return onSky(zenith + sigmaZenith * u, azimuth + sigmaAzimuth * across).join(",");
  }).join(" ");
}

function drawSky(sky) {
  const parts = [shape("path", { class: "grid", d: "M-90 0H90M0 -90V90" })];
  for (const r of [30, 60, 90]) parts.push(shape("circle", { class: "grid", r }), shape("text", { x: 6, y: 5.5 - r }, `${r}°`));
  for (const [x, y, text] of [[0, -99, "N 0°"], [-102, 1.5, "W 90°"], [0, 102, "S 180°"], [102, 1.5, "E 270°"]])
    parts.push(shape("text", { x, y }, text));
  for (const decision of ["reject", "accept"]) {
    for (const point of sky[decision]) {
      const [cx, cy] = onSky(point[0], point[1]);
      parts.push(shape("circle", { class: decision, cx, cy, r: 0.5 }));
      if (!point.includes(null) && Math.max(point[2], point[3]) < MAX_ELLIPSE_DEG)
        parts.push(shape("polygon", { class: decision, points: ellipse(point, CONTOUR_68 * MAGNIFY[decision]) }));
    }
  }
  byId("sky").replaceChildren(...parts);
}

// On a logarithmic scale: accepted events are hundreds of times rarer than rejected ones.
function drawRates(rates) {
  const decades = Math.max(1, Math.ceil(Math.log10(Math.max(1, ...Object.values(rates).flat()))));
  const y = (count) => (count ? 118 - (110 * Math.log10(count)) / decades : 132);
  const parts = [shape("text", { x: 44, y: 147 }, "a minute ago"), shape("text", { x: 376, y: 147 }, "now")];
  for (const count of [0, ...Array.from({ length: decades + 1 }, (_, i) => 10 ** i)]) {
    parts.push(shape("path", { class: "grid", d: `M44 ${y(count)}H398` }));
    parts.push(shape("text", { x: 40, y: y(count) + 3, "text-anchor": "end" }, fixed(count)));
  }
  for (const decision of ["error", "reject", "accept"]) {
    const points = rates[decision].map((count, i) => `${44 + 6 * i},${y(count)}`).join(" ");
    parts.push(shape("polyline", { class: decision, points }));
  }
  byId("rates").replaceChildren(...parts);
}

// North is up and west is left. The view reaches the farthest source, up to eight array widths away.
function drawMap(array, sources) {
  const centre = [0, 1].map((axis) => sum(array.map((p) => p[axis])) / (array.length || 1));
  const away = (north, west) => Math.hypot(north - centre[0], west - centre[1]);
  const size = Math.max(500, ...array.map((p) => away(...p)));
  const reach = Math.min(Math.max(size, ...sources.map((s) => away(s.north_m, s.west_m))), 16 * size);
  const at = (north, west) => {
    const scale = 115 / Math.max(reach, away(north, west)); // a farther one sits on the rim
    return [-(west - centre[1]) * scale, -(north - centre[0]) * scale];
  };
  const step = [1, 2, 5].map((n) => n * 10 ** Math.floor(Math.log10(reach / 2))).findLast((m) => m <= reach / 2);
  const parts = [shape("text", { x: -196, y: -118 }, `rings each ${fixed(step / 1000, step < 1000 ? 1 : 0)} km · north ↑`)];
  for (let m = step; m <= reach; m += step) parts.push(shape("circle", { class: "grid", r: (115 * m) / reach }));
  for (const [cx, cy] of array.map((p) => at(...p))) parts.push(shape("circle", { class: "reject", cx, cy, r: 0.6 }));
  for (const s of sources) {
    const kind = s.speed_m_per_s ? "moving" : "fixed", [cx, cy] = at(s.north_m, s.west_m);
    const flown = 60 * s.speed_m_per_s, heading = (s.heading_deg * Math.PI) / 180;
    const ahead = at(s.north_m + flown * Math.cos(heading), s.west_m + flown * Math.sin(heading));
    parts.push(shape("path", { class: kind, d: `M${cx} ${cy}L${ahead.join(" ")}` }));
    parts.push(shape("circle", { class: kind, cx, cy, r: 2.4 }), shape("text", { x: cx + 4, y: cy - 3 }, s.name || s.id));
  }
  byId("map").replaceChildren(...parts);
}

function showSources(sources) {
  const km = (m) => fixed(m == null ? null : m / 1000, 2, " km");
  const span = (s) => (s < 120 ? fixed(s, 0, " s") : s < 7200 ? fixed(s / 60, 0, " min") : fixed(s / 3600, 0, " h"));
  const cells = (s) => [
    `${s.id} ${s.name}`, km(s.north_m), km(s.west_m), km(s.up_m), km(s.range_error_m),
    fixed(s.speed_m_per_s, 0, " m/s"), fixed(s.rate_hz, 1, " Hz"), span(s.age_s), `${span(s.silent_s)} ago`,
  ];
  fillTable("sources", sources.length ? sources.toSorted((a, b) => a.id - b.id).map(cells) : [["none known"]]);
}

function showMetrics(metrics) {
  const [events, cuts] = metrics?.cut_flow ?? [0, []];
  let left = events;
  const bar = () => Object.assign(document.createElement("meter"), { max: events || 1, value: left });
  const flow = metrics ? [["all events", "", fixed(events), bar()]] : [["no metrics"]];
  for (const [name, failed, first] of cuts) {
    left -= first;
    if (failed || !["zone", "chance", "score"].includes(name)) flow.push([name, fixed(failed), fixed(left), bar()]);
    const [marked, passing] = metrics.marks[name] ?? [];
    if (marked) flow.push([`${name} (shadow)`, fixed(marked), `would take ${fixed(passing)}`, ""]);
  }
  fillTable("flow", flow);
  const names = { processing: "in the service", transit: "DAQ to service", hit_wait: "wait for hits" };
  const latency = Object.entries(metrics?.latency_s ?? {}).filter(([name, s]) => name === "processing" || s[0] != null);
  fillTable("latency", latency.map(([name, s]) => [names[name], ...s.map(duration)]));
  const antennas = [...(metrics?.antennas ?? [])];
  antennas.sort((a, b) => STATES.indexOf(a.state) - STATES.indexOf(b.state) || b.rate_hz - a.rate_hz);
  const cells = (a) => [a.id, a.state, fixed(a.rate_hz, 1), fixed(a.residual_ns, 1, " ns"), fixed(a.outliers) + (a.clock ? `, ${a.clock}` : "")];
  fillTable("antennas", antennas.map(cells), (row) => row[1]);
  const faulty = antennas.filter((a) => FAULTS.includes(a.state)).length;
  byId("antenna-summary").textContent = metrics ? `${faulty} of ${antennas.length} to look at, last minute` : "";
}

function showShowers(showers) {
  fillTable("showers", showers.map((s) => {
    const best = s.axis_zenith_deg == null ? "" : "axis_";
    const angles = [s[`${best}zenith_deg`], s[`${best}azimuth_deg`], s.error_deg ?? s[`${best}sigma_psi_deg`], s.ra_deg, s.dec_deg];
    return [s.event, fixed(s.n_antennas), best ? "axis" : "plane", ...angles.map((a) => fixed(a, 2, "°")), fixed(s.score, 1)];
  }));
}

function explain(candidate) {
  byId("headline").textContent = `${candidate.headline}, at ${candidate.time}`;
  byId("sentences").textContent = candidate.sentences.join(" ");
  fillTable("verdicts", candidate.cuts);
  byId("explanation").showModal();
}

let shownCandidates = "";
function showCandidates(candidates) {
  const text = JSON.stringify(candidates);
  if (text === shownCandidates) return; // new rows would take the focus from a button
  shownCandidates = text;
  const cells = (c) => [
    Object.assign(document.createElement("button"), { textContent: c.event, onclick: () => explain(c) }),
    c.time, fixed(c.score, 1), c.false_per_day?.toLocaleString("en", { maximumSignificantDigits: 2 }) ?? "–", fixed(c.n_antennas),
    ...[c.zenith_deg, c.azimuth_deg, c.error_deg].map((a) => fixed(a, 2, "°")),
  ];
  fillTable("candidates", candidates.length ? candidates.map(cells) : [["none yet: each comes ten seconds after its event"]]);
}

const BRIDGE_TROUBLES = {
  shortfall: "Wanted waveforms do not reach the centre",
  no_data: "A run is going on, but no unit sends any data",
  format: "Some units send their times in an unknown format",
  delay: "Decisions take longer than the units can keep their waveforms",
};

const isDown = (bridge) => !(bridge.loop_age_seconds < 5);

function showBridge(bridge) {
  byId("bridge-tile").hidden = !bridge;
  if (!bridge) return;
  const working = bridge.triggering ? "triggers" : bridge.trigger_mode ? "handed back" : "listens";
  byId("bridge").textContent = isDown(bridge) ? "down" : working;
  byId("units").textContent = `bridge · ${fixed(bridge.units_reporting)} of ${fixed(bridge.units)} units report`;
  if (bridge.trigger_mode) byId("units").textContent += ` · ${fixed(bridge.lost)} of ${fixed(bridge.lost + bridge.passed)} waveforms lost`;
}

function judge(state) {
  const { metrics, bridge } = state;
  if (bridge && isDown(bridge)) return ["stale", "The bridge does not answer: no data is being taken"];
  if (bridge?.troubles.length) return ["stale", bridge.troubles.map((cause) => BRIDGE_TROUBLES[cause] ?? cause).join(". ")];
  if (state.stale && state.refusal) return ["stale", `STALE: ${state.refusal}`];
  if (state.heartbeat_age_s == null) return ["stale", "STALE: no heartbeat yet"];
  if (state.stale) return ["stale", `STALE: no heartbeat for ${fixed(state.heartbeat_age_s)} s`];
  if (state.blind.length) return ["warning", `Blind: ${state.blind.join("; ")}`];
  if (bridge?.trigger_mode && !bridge.triggering) return ["warning", "The bridge has handed back, so the DAQ triggers by itself"];
  if (!state.input_connected) return ["warning", "The DAQ is not connected"];
  if (!metrics) return ["warning", "The metrics cannot be reached"];
  if (metrics.packet_age_s > SILENT_AFTER_S) return ["warning", `No packet for ${fixed(metrics.packet_age_s)} s`];
  if (metrics.recently_lost) return ["warning", `Losing input: ${fixed(metrics.recently_lost)} in the last minute`];
  if (metrics.reload_failing) return ["warning", "The last reload was refused"];
  return ["live", "Live"];
}

function showStatus([level, text]) {
  document.body.className = level;
  byId("status").textContent = text;
  document.title = `${text} · wavetag monitor`;
}

function show(state) {
  showStatus(judge(state));
  const texts = {
    identity: state.instance && `${state.instance} · config ${state.config}`,
    rate: fixed(sum(Object.values(state.rates).map((counts) => counts.at(-1)))),
    accepted: fixed(sum(state.rates.accept)),
    errors: fixed(sum(state.rates.error)),
    lost: fixed(state.packets_lost) + (state.metrics?.hits_lost ? ` + ${fixed(state.metrics.hits_lost)} hits` : ""),
    missed: fixed(state.tags_missed),
    vetoed: fixed(state.sky_vetoed == null ? null : 100 * state.sky_vetoed, 1, "%"),
  };
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
  drawSky(state.sky);
  drawRates(state.rates);
  showBridge(state.bridge);
  drawMap(state.array, state.sources);
  showSources(state.sources);
  showCandidates(state.candidates);
  showShowers(state.showers);
  showMetrics(state.metrics);
}

async function refresh() {
  try {
    show(await (await fetch("state.json", { signal: AbortSignal.timeout(3000) })).json());
  } catch (error) {
    showStatus(["stale", "STALE: the monitor does not answer"]);
    console.warn(error);
  }
  setTimeout(refresh, 1000);
}

refresh();
