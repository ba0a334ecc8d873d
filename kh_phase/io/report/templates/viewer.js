"use strict";
// Balls or ellipsoids and their bonds on a canvas, drawn from back to front. Points are in Å.
const model = JSON.parse(document.getElementById("model").textContent);
const canvas = document.getElementById("molecule");
const [showLabels, showPeaks, showMinor, showPacking] = ["labels", "peaks", "minor", "packing"].map((id) => document.getElementById(id));
const molecules = model.atoms.map((atom) => ({ ...atom, ...model.elements[atom.element] }));
const hasEllipsoids = molecules.some((atom) => atom.axes);
// An ellipsoid of this many rms displacements holds its atom half of the time.
const HALF_OF_THE_TIME = 1.5382;
// Beyond this many atoms, a shaded ball and a stroke for each is too slow to turn smoothly.
const MOST_SHADED = hasEllipsoids ? 600 : 300;
const MOST_PACKED = 20000;
const [SLABS, PALE, INK, FONT_SIZE] = [12, 0.35, "#1d232a", 12];
const isShown = (...some) => showMinor.checked || !some.some((atom) => atom.minor);
const dot = (one, other) => one[0] * other[0] + one[1] * other[1] + one[2] * other[2];
const plus = (one, other, factor = 1) => one.map((value, axis) => value + factor * other[axis]);
const times = (matrix, vector) => matrix.map((row) => dot(row, vector));
const cross = ([a, b, c], [x, y, z]) => [b * z - c * y, c * x - a * z, a * y - b * x];
const turn = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];
let [atoms, bonds, middle, extent, cellEdges] = [];
let zoom = 1;
let isFrameDue = false;

const toCartesian = (site) => [0, 1, 2].map((axis) => dot(site, model.edges.map((edge) => edge[axis])));
const reciprocal = model.edges.map((edge, at) => {
  const normal = cross(model.edges[(at + 1) % 3], model.edges[(at + 2) % 3]);
  return normal.map((value) => value / dot(normal, edge));
});

// Every image of each molecule whose middle lies in the cell.
function packedCell() {
  const [packed, pairs, byPlace] = [[], [], new Map()];
  const sites = molecules.map((atom) => times(reciprocal, plus(atom.at, model.origin, -1)));
  const middles = [];
  molecules.forEach((atom, at) => (middles[atom.molecule] = plus(middles[atom.molecule] || [0, 0, 0, 0], [...sites[at], 1])));
  for (const [rotation, shift] of model.operators) {
    if (packed.length > MOST_PACKED) break;
    const shifts = middles.map((sum) => plus(shift, plus(times(rotation, sum).map((value) => value / sum[3]), shift).map((value) => Math.floor(value + 0.01)), -1));
    const images = molecules.map((atom, at) => {
      const point = plus(toCartesian(plus(times(rotation, sites[at]), shifts[atom.molecule])), model.origin);
      // A molecule on a symmetry element is its own image.
      const alike = byPlace.get(atom.element) || byPlace.set(atom.element, []).get(atom.element);
      const same = alike.find((other) => Math.abs(other.at[0] - point[0]) + Math.abs(other.at[1] - point[1]) + Math.abs(other.at[2] - point[2]) < 0.15);
      if (same) return same;
      const axes = atom.axes?.map((axis) => toCartesian(times(rotation, times(reciprocal, axis))));
      packed.push({ ...atom, at: point, axes, label: "" });
      alike.push(packed.at(-1));
      return packed.at(-1);
    });
    for (const [one, other] of model.bonds) pairs.push([images[one], images[other]]);
  }
  return [packed, pairs];
}

function chooseAtoms() {
  const corners = [0, 1, 2, 3, 4, 5, 6, 7].map((bits) => plus(toCartesian([bits & 1, (bits >> 1) & 1, bits >> 2]), model.origin));
  let pairs = model.bonds.map((ends) => ends.map((at) => molecules[at]));
  [atoms, middle, cellEdges] = [molecules, [0, 0, 0], []];
  if (showPacking.checked) {
    [atoms, pairs] = packedCell();
    middle = plus(toCartesian([0.5, 0.5, 0.5]), model.origin);
    cellEdges = corners.flatMap((corner, bits) => [1, 2, 4].filter((bit) => !(bits & bit)).map((bit) => [corner, corners[bits | bit], bits ? "" : "abc"[bit >> 1]]));
  }
  bonds = pairs.flatMap(([one, other]) => [[one, other], [other, one]]);
  const points = [...atoms.map((atom) => atom.at), ...cellEdges.flatMap(([one, other]) => [one, other])];
  extent = [0, 1].map((axis) => points.reduce((most, at) => Math.max(most, Math.abs(dot(turn[axis], plus(at, middle, -1)))), 0) + 1.2);
}

function rotate(aboutY, aboutX) {
  for (const [axis, angle] of [[0, aboutY], [1, -aboutX]]) {
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    [turn[axis], turn[2]] = [turn[axis].map((value, at) => cos * value + sin * turn[2][at]), turn[2].map((value, at) => cos * value - sin * turn[axis][at])];
  }
  drawSoon();
}

// A pointer can report many moves within one frame.
function drawSoon() {
  if (atoms.length <= MOST_SHADED) return draw();
  if (isFrameDue) return;
  isFrameDue = true;
  requestAnimationFrame(() => {
    isFrameDue = false;
    draw();
  });
}

// The present view. It gives each atom its x, y, depth and size in pixels.
function project() {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const scale = zoom * Math.min(width / 2 / extent[0], height / 2 / extent[1], 70);
  const turned = (vector) => times(turn, vector).map((value, axis) => scale * (axis === 1 ? -value : value));
  const place = (at) => plus(turned(plus(at, middle, -1)), [width / 2, height / 2, 0]);
  const shown = atoms.filter((atom) => isShown(atom));
  for (const atom of shown) {
    atom.seen = place(atom.at);
    atom.size = scale * (hasEllipsoids ? 0.04 + 0.27 * Math.min(atom.radius, 1) : 0.16 + 0.2 * atom.radius);
    atom.shape = atom.axes && atoms.length <= MOST_SHADED ? ellipsoid(atom, turned) : null;
  }
  return { width, height, scale, place, turned, shown, links: bonds.filter((ends) => isShown(...ends)) };
}

// Its outline, and the near halves of its three principal ellipses.
function ellipsoid(atom, turned) {
  const axes = atom.axes.map((axis) => turned(axis).map((value) => value * HALF_OF_THE_TIME));
  const moment = (i, j) => axes.reduce((sum, axis) => sum + axis[i] * axis[j], 0);
  const [mean, half] = [(moment(0, 0) + moment(1, 1)) / 2, (moment(0, 0) - moment(1, 1)) / 2];
  const spread = Math.hypot(half, moment(0, 1));
  const [long, short] = [mean + spread, Math.max(mean - spread, 0)].map(Math.sqrt);
  const arcs = axes.map((one, index) => {
    const other = axes[(index + 1) % 3];
    const start = Math.atan2(other[2], one[2]) - Math.PI / 2;
    return Array.from({ length: 13 }, (_, step) => start + (step * Math.PI) / 12).map((angle) => plus(plus(atom.seen, one, Math.cos(angle)), other, Math.sin(angle)));
  });
  atom.size = long;
  return { long, short, angle: Math.atan2(moment(0, 1), half) / 2, arcs };
}

// Each atom, and each half of a bond, from back to front.
function inDepthOrder(view) {
  const halves = view.links.map(([atom, other]) => {
    const end = plus(atom.seen, plus(other.seen, atom.seen, -1), 0.5);
    return { atom, end, depth: Math.min(atom.seen[2], end[2]) - 0.01, isMinor: atom.minor || other.minor };
  });
  const whole = view.shown.map((atom) => ({ atom, depth: atom.seen[2], isMinor: atom.minor }));
  return [...whole, ...halves].sort((one, other) => one.depth - other.depth);
}

// Heavy atoms come first. Each label takes the side where it hides least, and one that has no room waits for a closer view.
function placeLabels(view, pen) {
  const [placed, isCrowded] = [[], atoms.length > MOST_SHADED];
  const halfHeight = (isCrowded ? 1.5 : 0.6) * FONT_SIZE;
  const obstacles = isCrowded ? [] : [...view.shown.map((atom) => [...atom.seen.slice(0, 2), atom.size]), ...view.links.map(([atom, other]) => [...plus(atom.seen, plus(other.seen, atom.seen, -1), 0.4).slice(0, 2), 3])];
  pen.font = `${FONT_SIZE}px Arial, Helvetica, sans-serif`;
  for (const atom of view.shown.filter((atom) => showLabels.checked && atom.label)) {
    const halfWidth = pen.measureText(atom.label).width * (isCrowded ? 1.2 : 0.5) + 1;
    const near = obstacles.filter(([x, y]) => Math.hypot(x - atom.seen[0], y - atom.seen[1]) < 3 * atom.size + 2 * halfWidth + 20);
    let best = null;
    for (let step = 0; step < (isCrowded ? 1 : 16); step++) {
      const [cos, sin] = [Math.cos(((step - 2) * Math.PI) / 8), Math.sin(((step - 2) * Math.PI) / 8)];
      const reach = atom.size + (isCrowded ? FONT_SIZE : Math.min(halfWidth / Math.abs(cos), halfHeight / Math.abs(sin)));
      const [x, y] = [atom.seen[0] + reach * cos, atom.seen[1] + reach * sin];
      if (placed.some((other) => Math.abs(other.x - x) < other.halfWidth + halfWidth && Math.abs(other.y - y) < 2 * halfHeight)) continue;
      const hidden = ([u, v, size]) => Math.max(size + 3 - Math.hypot(Math.max(Math.abs(u - x) - halfWidth, 0), Math.max(Math.abs(v - y) - halfHeight, 0)), 0);
      const cost = near.reduce((sum, obstacle) => sum + hidden(obstacle), 0);
      if (!best || cost < best.cost) best = { x, y, halfWidth, cost, text: atom.label };
    }
    if (best) placed.push(best);
  }
  for (const [start, end, text] of cellEdges.filter((edge) => edge[2])) {
    const [x, y] = view.place(plus(end, plus(end, start, -1), 0.04));
    placed.push({ x, y, text });
  }
  return placed;
}

function draw() {
  const [view, ratio] = [project(), window.devicePixelRatio || 1];
  [canvas.width, canvas.height] = [view.width * ratio, view.height * ratio];
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  [pen.lineCap, pen.strokeStyle] = ["round", "#8893a0"];
  for (const [one, other] of cellEdges) stroke(pen, [[view.place(one), view.place(other)]]);
  if (atoms.length > MOST_SHADED) drawSticks(pen, view);
  else for (const item of inDepthOrder(view)) drawShaded(pen, view.scale, item);
  pen.setLineDash([]);
  Object.assign(pen, { globalAlpha: 1, fillStyle: INK, strokeStyle: "#f5f7f9", lineWidth: 3, textAlign: "center", textBaseline: "middle" });
  for (const { text, x, y } of placeLabels(view, pen)) {
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  }
  Object.assign(pen, { fillStyle: "#a35a00", textAlign: "left" });
  for (const peak of showPeaks.checked ? model.peaks : []) {
    const [x, y] = view.place(peak.at);
    pen.fillRect(x - 3, y - 3, 6, 6);
    pen.fillText(peak.label, x + 5, y + 8);
  }
}

function stroke(pen, lines) {
  pen.beginPath();
  for (const line of lines) line.forEach(([x, y], step) => pen[step ? "lineTo" : "moveTo"](x, y));
  pen.stroke();
}

function drawShaded(pen, scale, { atom, end, isMinor }) {
  pen.globalAlpha = isMinor ? PALE : 1;
  pen.setLineDash(isMinor ? [0.08 * scale, 0.14 * scale] : []);
  if (end) {
    [pen.strokeStyle, pen.lineWidth] = [atom.colour, (hasEllipsoids ? 0.07 : 0.13) * scale];
    return stroke(pen, [[atom.seen, end]]);
  }
  const [[x, y], { long = atom.size, short = atom.size, angle = 0, arcs }] = [atom.seen, atom.shape || {}];
  pen.fillStyle = pen.createRadialGradient(x - short / 3, y - short / 3, 0, x, y, long);
  pen.fillStyle.addColorStop(0, "#fff");
  pen.fillStyle.addColorStop(arcs ? 0.9 : 0.6, atom.colour);
  pen.beginPath();
  pen.ellipse(x, y, long, short, angle, 0, 2 * Math.PI);
  pen.fill();
  if (!arcs) return;
  [pen.strokeStyle, pen.lineWidth] = [INK, Math.min(0.8, short / 8)];
  pen.stroke();
  stroke(pen, arcs);
}

// One path for each colour in each slab of depth. The further slabs are fainter, and a minor part is in the last.
function drawSticks(pen, view) {
  const reach = view.shown.reduce((most, atom) => Math.max(most, Math.abs(atom.seen[2])), 0) + 0.01;
  const slabs = Array.from({ length: SLABS }, () => new Map());
  function pathOf(atom) {
    const slab = slabs[atom.minor ? 0 : Math.floor((SLABS * (atom.seen[2] + reach)) / (2 * reach))];
    if (!slab.has(atom.colour)) slab.set(atom.colour, new Path2D());
    return slab.get(atom.colour);
  }
  const bonded = new Set(bonds.map(([atom]) => atom));
  for (const [atom, other] of view.links) {
    const [[x, y], [u, v], path] = [atom.seen, other.seen, pathOf(atom)];
    path.moveTo(x, y);
    path.lineTo((x + u) / 2, (y + v) / 2);
  }
  for (const atom of view.shown.filter((atom) => !bonded.has(atom))) {
    const [[x, y], size] = [atom.seen, 0.15 * view.scale];
    pathOf(atom).rect(x - size, y - size, 2 * size, 2 * size);
  }
  [pen.lineWidth, pen.lineCap] = [Math.max(0.2 * view.scale, 1), "butt"];
  slabs.forEach((slab, depth) => {
    pen.globalAlpha = 0.3 + (0.7 * depth) / (SLABS - 1);
    for (const [colour, path] of slab) {
      pen.strokeStyle = colour;
      pen.stroke(path);
    }
  });
}

// The present view as the text of an SVG file. It is built as elements, so that a label stays text.
function viewAsSvg() {
  const view = project();
  const holder = document.createElement("div");
  holder.innerHTML = "<svg></svg>";
  const svg = holder.firstChild;
  function add(name, attributes, element = svg.appendChild(document.createElementNS(svg.namespaceURI, name))) {
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, typeof value === "number" ? value.toFixed(2) : value);
    return element;
  }
  const path = (lines) => lines.map((line) => "M" + line.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join(" ")).join("");
  add("svg", { viewBox: `0 0 ${view.width} ${view.height}`, width: view.width, height: view.height, fill: "none", stroke: INK, "stroke-width": 0.6 }, svg);
  add("rect", { width: view.width, height: view.height, fill: "#fff", stroke: "none" });
  for (const [one, other] of cellEdges) add("path", { d: path([[view.place(one), view.place(other)]]) });
  for (const { atom, end, isMinor } of inDepthOrder(view)) {
    const faint = isMinor ? { opacity: PALE, "stroke-dasharray": "3 2" } : {};
    if (end) {
      add("path", { d: path([[atom.seen, end]]), "stroke-width": 0.06 * view.scale, ...faint });
      continue;
    }
    const { long = atom.size, short = atom.size, angle = 0, arcs } = atom.axes ? ellipsoid(atom, view.turned) : {};
    const transform = `translate(${atom.seen[0].toFixed(1)} ${atom.seen[1].toFixed(1)}) rotate(${((180 * angle) / Math.PI).toFixed(0)})`;
    add("ellipse", { rx: long, ry: short, transform, fill: "HD".includes(atom.element) ? "#fff" : atom.colour, ...faint });
    if (arcs) add("path", { d: path(arcs), ...faint });
  }
  const font = { "font-family": "Arial, Helvetica, sans-serif", "font-size": FONT_SIZE, "text-anchor": "middle", fill: INK, stroke: "none" };
  for (const { text, x, y } of placeLabels(view, canvas.getContext("2d"))) add("text", { x, y: y + 0.36 * FONT_SIZE, ...font }).textContent = text;
  return new XMLSerializer().serializeToString(svg);
}

document.getElementById("save").addEventListener("click", (event) => {
  const address = URL.createObjectURL(new Blob([viewAsSvg()], { type: "image/svg+xml" }));
  Object.assign(document.createElement("a"), { href: address, download: `${event.target.dataset.name}_view.svg` }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60000);
});

// A selection keeps its italics and its table when it is pasted.
for (const button of document.querySelectorAll("button[data-copies]")) {
  button.addEventListener("click", () => {
    getSelection().selectAllChildren(document.getElementById(button.dataset.copies));
    button.textContent = document.execCommand("copy") ? "Copied" : "Now press Ctrl+C";
  });
}

for (const [name, { colour }] of Object.entries(model.elements)) {
  const [entry, dot] = [document.createElement("span"), document.createElement("i")];
  dot.style.background = colour;
  entry.append(dot, name);
  document.getElementById("legend").append(entry, " ");
}

let pointer = null;
canvas.addEventListener("pointerdown", (event) => (pointer = event));
window.addEventListener("pointerup", () => (pointer = null));
window.addEventListener("pointermove", (event) => {
  if (!pointer) return;
  rotate((event.clientX - pointer.clientX) / 100, (event.clientY - pointer.clientY) / 100);
  pointer = event;
});
canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom = Math.min(20, Math.max(0.2, zoom * Math.exp(-event.deltaY / 600)));
  drawSoon();
});
canvas.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: [-0.15, 0], ArrowRight: [0.15, 0], ArrowUp: [0, -0.15], ArrowDown: [0, 0.15] }[event.key];
  if (!step) return;
  event.preventDefault();
  rotate(...step);
});
showPacking.addEventListener("change", chooseAtoms);
for (const box of [showLabels, showPeaks, showMinor, showPacking]) box.addEventListener("change", draw);
window.addEventListener("resize", draw);
chooseAtoms();
draw();
