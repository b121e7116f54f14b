"use strict";
// The page's drawings. They use the helpers of page.js.

const MAX_ELLIPSE_DEG = 20; // larger ones say nothing, and would cover the map
const MAGNIFY = { accept: 5, reject: 1 }; // a good fit's true ellipse is smaller than its dot
const CONTOUR_68 = Math.sqrt(-2 * Math.log(0.32));
const HOUR_S = 3600, STEP_S = 10;
const MOST_LABELS = 8; // on the map

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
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

function skyGrid() {
  const parts = [shape("path", { class: "grid", d: "M-90 0H90M0 -90V90" })];
  for (const r of [30, 60, 90]) parts.push(shape("circle", { class: "grid", r }), shape("text", { x: 6, y: 5.5 - r }, `${r}°`));
  for (const [x, y, text] of [[0, -99, "N 0°"], [-102, 1.5, "W 90°"], [0, 102, "S 180°"], [102, 1.5, "E 270°"]])
    parts.push(shape("text", { x, y }, text));
  return parts;
}

function star(candidate, size) {
  const [x, y] = onSky(candidate.zenith_deg, candidate.azimuth_deg);
  const corner = (_, i) => [Math.sin, (a) => -Math.cos(a)].map((f) => size * (i % 2 ? 0.4 : 1) * f((i * Math.PI) / 5));
  return shape("path", { class: "star", transform: `translate(${x} ${y})`, d: `M${Array.from({ length: 10 }, corner).join("L")}Z` });
}

function drawSky(sky, candidates, chosenKey) {
  const parts = skyGrid();
  for (const decision of ["reject", "accept"]) {
    for (const point of sky[decision]) {
      const [cx, cy] = onSky(point[0], point[1]);
      parts.push(shape("circle", { class: decision, cx, cy, r: 0.5 }));
      if (!point.includes(null) && Math.max(point[2], point[3]) < MAX_ELLIPSE_DEG)
        parts.push(shape("polygon", { class: decision, points: ellipse(point, CONTOUR_68 * MAGNIFY[decision]) }));
    }
  }
  for (const candidate of candidates) parts.push(star(candidate, candidate.key === chosenKey ? 6 : 2.6));
  byId("sky").replaceChildren(...parts);
}

// Some columns of the history, on a logarithmic scale. The time axis grows until it holds an hour.
function drawHistory(id, history, columns, shown) {
  const points = history.filter(([age]) => age > -HOUR_S);
  const values = points.flatMap((point) => Object.values(columns).map((column) => point[column])).filter((value) => value > 0);
  if (!values.length) return byId(id).replaceChildren(shape("text", { x: 200, y: 90, "text-anchor": "middle" }, "nothing yet: a point comes every ten seconds"));
  const low = Math.floor(Math.log10(Math.min(...values))), high = Math.max(Math.ceil(Math.log10(Math.max(...values))), low + 1);
  const span = Math.max(60, -points[0][0]);
  const x = (age) => 394 + (340 * age) / span, y = (value) => 160 - (150 * (Math.log10(value) - low)) / (high - low);
  const parts = [shape("text", { x: 54, y: 178 }, `${fixed(span / 60)} min ago`), shape("text", { x: 376, y: 178 }, "now")];
  for (let decade = low; decade <= high; decade++) {
    parts.push(shape("path", { class: "grid", d: `M54 ${y(10 ** decade)}H398` }));
    parts.push(shape("text", { x: 50, y: y(10 ** decade) + 3, "text-anchor": "end" }, shown(10 ** decade)));
  }
  for (const [name, column] of Object.entries(columns)) {
    const steps = points.map((point, i) => {
      const goesOn = i && points[i - 1][column] > 0 && point[0] - points[i - 1][0] < 2 * STEP_S;
      return point[column] > 0 ? `${goesOn ? "L" : "M"}${x(point[0])} ${y(point[column])}h0.01` : "";
    });
    parts.push(shape("path", { class: `line ${name}`, d: steps.join("") }));
  }
  byId(id).replaceChildren(...parts);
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
  const labels = []; // the busiest come first, and get one if there is room
  for (const s of sources) {
    const kind = s.speed_m_per_s ? "moving" : "fixed", [cx, cy] = at(s.north_m, s.west_m);
    const flown = 60 * s.speed_m_per_s, heading = (s.heading_deg * Math.PI) / 180;
    const ahead = at(s.north_m + flown * Math.cos(heading), s.west_m + flown * Math.sin(heading));
    parts.push(shape("path", { class: kind, d: `M${cx} ${cy}L${ahead.join(" ")}` }));
    parts.push(shape("circle", { class: kind, cx, cy, r: 2.4 }));
    const text = String(s.name || s.id).slice(0, 16), box = { x: cx + 4, y: cy - 3, width: 6.5 * text.length, text };
    const meets = (other) => Math.abs(other.y - box.y) < 13 && other.x < box.x + box.width && box.x < other.x + other.width;
    if (labels.length < MOST_LABELS && !labels.some(meets)) labels.push(box);
  }
  parts.push(...labels.map(({ x, y, text }) => shape("text", { class: "name", x, y }, text)));
  byId("map").replaceChildren(...parts);
}
