"use strict";
// Everything from the service is set as text or as a number, and never parsed as markup.

const SILENT_AFTER_S = 10;
const FAULTS = ["down", "suspect", "noisy"];
const STATES = [...FAULTS, "masked", "ok"];
const MOST_UNREADABLE = 0.01; // of the last ten seconds' packets

const byId = (id) => document.getElementById(id);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const fixed = (value, digits = 0, unit = "") =>
  value == null ? "–" : value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }) + unit;
const duration = (s) => (s == null ? "–" : s < 1e-3 ? fixed(s * 1e6, 1, " µs") : fixed(s * 1e3, 1, " ms"));

function fillTable(id, rows, classOf = () => "") {
  byId(id).replaceChildren(...rows.map((cells) => {
    const row = document.createElement("tr");
    row.className = classOf(cells);
    for (const cell of cells) row.insertCell().append(cell);
    return row;
  }));
}

function showSources(sources) {
  const km = (m) => fixed(m == null ? null : m / 1000, 2, " km");
  const span = (s) => (s < 120 ? fixed(s, 0, " s") : s < 7200 ? fixed(s / 60, 0, " min") : fixed(s / 3600, 0, " h"));
  const cells = (s) => [
    `${s.id} ${s.name}`, km(s.north_m), km(s.west_m), km(s.up_m), km(s.range_error_m),
    fixed(s.speed_m_per_s, 0, " m/s"), fixed(s.rate_hz, 1, " Hz"), span(s.age_s), `${span(s.silent_s)} ago`,
  ];
  fillTable("sources", sources.length ? sources.map(cells) : [["none known"]]);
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
  const cells = (a) => [a.id, a.state, fixed(a.rate_hz, 1), fixed(a.residual_ns, 1, " ns"), fixed(a.outliers) + (a.clock ? ` (${a.clock})` : "")];
  fillTable("antennas", antennas.map(cells), (row) => row[1]);
  const faulty = antennas.filter((a) => FAULTS.includes(a.state)).length;
  byId("antenna-summary").textContent = metrics ? `${faulty} of ${antennas.length} to look at; figures of the last minute` : "";
}

function showShowers(showers) {
  fillTable("showers", showers.map((s) => {
    const best = s.axis_zenith_deg == null ? "" : "axis_";
    const angles = [s[`${best}zenith_deg`], s[`${best}azimuth_deg`], s.error_deg ?? s[`${best}sigma_psi_deg`], s.ra_deg, s.dec_deg];
    return [s.event, fixed(s.n_antennas), best ? "axis" : "plane", ...angles.map((a) => fixed(a, 2, "°")), fixed(s.score, 1)];
  }));
}

const candidateRows = new Map(); // by key: its row, and what it shows
let chosenKey = null, isPressed = false;
addEventListener("pointerdown", () => (isPressed = true));
for (const name of ["pointerup", "pointercancel", "blur"]) addEventListener(name, () => setTimeout(() => (isPressed = false)));

function explain(key) {
  const { candidate } = candidateRows.get(key);
  const place = candidate.ra_deg == null ? "For its right ascension and declination, set [site]."
    : `RA ${fixed(candidate.ra_deg, 2, "°")}, dec ${fixed(candidate.dec_deg, 2, "°")} (ICRS)`;
  chosenKey = key;
  byId("headline").textContent = `${candidate.headline}, at ${candidate.time}`;
  byId("coordinates").textContent = place;
  byId("sentences").textContent = candidate.sentences.join(" ");
  byId("own-sky").replaceChildren(...skyGrid(), star(candidate, 9));
  fillTable("verdicts", candidate.cuts);
  byId("explanation").showModal();
}

function candidateRow(candidate) {
  const { key } = candidate;
  if (!candidateRows.has(key)) {
    const row = document.createElement("tr");
    row.insertCell().append(Object.assign(document.createElement("button"), { textContent: candidate.event, onclick: () => explain(key) }));
    candidateRows.set(key, { row });
  }
  const { row } = Object.assign(candidateRows.get(key), { candidate });
  const texts = [
    candidate.time, fixed(candidate.score, 1), candidate.false_per_day?.toLocaleString("en", { maximumSignificantDigits: 2 }) ?? "–",
    fixed(candidate.n_antennas), ...["zenith", "azimuth", "error", "ra", "dec"].map((name) => fixed(candidate[`${name}_deg`], 2, "°")),
  ];
  texts.forEach((text, i) => ((row.cells[i + 1] ?? row.insertCell()).textContent = text));
  return row;
}

// A button that is moved loses the focus, and one that moves under the pointer loses its click. So
// the others move around the row in use, which stays even if it is no longer among the best.
function showCandidates(candidates) {
  if (isPressed) return;
  const body = byId("candidates"), rows = candidates.map(candidateRow);
  const inUse = byId("explanation").open ? candidateRows.get(chosenKey)?.row : [...body.rows].find((row) => row.contains(document.activeElement));
  if (inUse && !rows.includes(inUse)) rows.push(inUse);
  for (const [key, { row }] of candidateRows) if (!rows.includes(row)) candidateRows.delete(key);
  if (!rows.length) return fillTable("candidates", [["none yet: each comes ten seconds after its event"]]);
  if (rows.length === body.rows.length && rows.every((row, i) => row === body.rows[i])) return;
  for (const row of [...body.rows]) if (row !== inUse) row.remove();
  if (!inUse) return body.append(...rows);
  inUse.before(...rows.slice(0, rows.indexOf(inUse)));
  inUse.after(...rows.slice(rows.indexOf(inUse) + 1));
}

const BRIDGE_TROUBLES = {
  shortfall: "Wanted waveforms do not reach the centre",
  no_data: "A run is going on, but no unit sends any data",
  centre: "The DAQ's centre has gone, is frozen, or requests nothing",
  idle: "Some units have stopped reporting; the bridge's /healthz names them",
  late: "Some units report too late for their hits to be used",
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

function whyStale({ metrics, refusal, heartbeat_age_s: age }) {
  const silence = age == null ? "no heartbeat yet" : `no heartbeat for ${fixed(age)} s`;
  if (refusal) return refusal;
  if (!metrics) return `the service is down or out of reach: ${silence}, and no metrics`;
  if (!metrics.is_ready) return `the service is starting or stopping: ${silence}`;
  if (metrics.loop_age_s > 2) return `the service's trigger loop is stuck: ${silence}`;
  return `the service runs, but its tags do not reach this monitor: ${silence}`;
}

// Every trouble that holds, the worst first.
function judge(state) {
  const { metrics, bridge, rates, faulty } = state;
  if (bridge && isDown(bridge)) return ["stale", "The bridge does not answer: no data is being taken"];
  if (state.stale) return ["stale", `STALE: ${whyStale(state)}`];
  const lately = (counts) => sum(counts.slice(-10)), unreadable = lately(rates.error) / sum(Object.values(rates).map(lately));
  const named = (ids) => ids.slice(0, 6).join(", ") + (ids.length > 6 ? ` and ${ids.length - 6} more` : "");
  const grave = (bridge?.troubles ?? []).map((cause) => BRIDGE_TROUBLES[cause] ?? cause);
  const troubles = [
    ...grave,
    state.blind.length && `Blind: ${state.blind.join("; ")}`,
    bridge?.trigger_mode && !bridge.triggering && "The bridge has handed back, so the DAQ triggers by itself",
    !state.input_connected && "The DAQ is not connected",
    !metrics && "The metrics cannot be reached",
    state.input_connected && metrics?.packet_age_s > SILENT_AFTER_S && `No packet for ${fixed(metrics.packet_age_s)} s`,
    metrics?.recently_lost && `Losing input: ${fixed(metrics.recently_lost)} in the last minute`,
    unreadable > MOST_UNREADABLE && `${fixed(100 * unreadable)}% of the packets are unreadable`,
    ...FAULTS.map((name) => faulty[name].length && `Antennas ${name}: ${named(faulty[name])}`),
    faulty.unknown.length && `Ids not in the layout: ${named(faulty.unknown)}`,
    metrics?.reload_failing && "The last reload was refused",
  ].filter(Boolean);
  return troubles.length ? [grave.length ? "grave" : "warning", troubles.join(". ")] : ["live", "Live"];
}

function showStatus([level, text]) {
  document.body.className = level;
  if (byId("status").textContent !== text) byId("status").textContent = text; // or it is read out again
  document.title = `${text} · wavetag monitor`;
}

function show(state) {
  showStatus(judge(state));
  const events = sum(state.rates.accept) + sum(state.rates.reject);
  const busiest = state.sources.toSorted((a, b) => b.rate_hz - a.rate_hz);
  const texts = {
    identity: state.instance && `${state.instance} · config ${state.config}`,
    events: fixed(events),
    rate: fixed(state.rates.accept.at(-1) + state.rates.reject.at(-1)),
    share: events ? `${((100 * sum(state.rates.accept)) / events).toLocaleString("en", { maximumSignificantDigits: 2 })}%` : "–",
    accepted: fixed(sum(state.rates.accept)),
    errors: fixed(sum(state.rates.error)),
    lost: fixed(state.packets_lost) + (state.metrics?.hits_lost ? ` + ${fixed(state.metrics.hits_lost)} hits` : ""),
    missed: fixed(state.tags_missed),
    vetoed: fixed(state.sky_vetoed == null ? null : 100 * state.sky_vetoed, 1, "%"),
  };
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
  drawSky(state.sky, state.candidates, chosenKey);
  drawHistory("rates", state.history, { accept: 1, reject: 2, error: 3 }, (hz) => hz.toLocaleString("en"));
  drawHistory("delays", state.history, { accept: 4, fixed: 5 }, (s) => duration(s).replace(".0", ""));
  fillTable("log", state.log.length ? state.log.map((entry) => [entry.time, entry.length, entry.what, entry.cause]) : [["nothing has gone wrong"]]);
  showBridge(state.bridge);
  drawMap(state.array, busiest);
  showSources(busiest);
  showCandidates(state.candidates);
  showShowers(state.showers);
  showMetrics(state.metrics);
}

async function refresh() {
  try {
    show(await (await fetch("state.json", { signal: AbortSignal.timeout(3000) })).json());
  } catch (error) {
    showStatus(["stale", "STALE: the monitor does not answer, so the service's state is unknown"]);
    console.warn(error);
  }
  setTimeout(refresh, 1000);
}

refresh();
