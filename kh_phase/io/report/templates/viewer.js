"use strict";
// Balls or ellipsoids and their bonds on a canvas, drawn from back to front.
const model = JSON.parse(document.getElementById("model").textContent);
const canvas = document.getElementById("molecule");
const showLabels = document.getElementById("labels");
const atoms = model.atoms.map((atom) => ({ ...atom, ...model.elements[atom.element] }));
const showPeaks = document.getElementById("peaks");
const showMinor = document.getElementById("minor");
const peaks = model.peaks;
const bonds = model.bonds.flatMap(([one, other]) => [[atoms[one], atoms[other]], [atoms[other], atoms[one]]]);
const hasEllipsoids = atoms.some((atom) => atom.axes);
const vectors = [...atoms, ...peaks].flatMap((item) => [item.at, ...(item.axes || [])]);
// An ellipsoid of this many rms displacements holds its atom half of the time.
const HALF_OF_THE_TIME = 1.5382;
const extent = [0, 1].map((axis) => Math.max(...atoms.map((atom) => Math.abs(atom.at[axis]))) + 1.2);
// Beyond this many atoms, a shaded ball and a stroke for each is too slow to turn smoothly.
const MOST_SHADED = hasEllipsoids ? 600 : 300;
const SLABS = 12;
const PALE = 0.35;
const isShown = (...some) => showMinor.checked || !some.some((atom) => atom.minor);
let zoom = 1;
let isFrameDue = false;

function rotate(aboutY, aboutX) {
  for (const [axis, angle] of [[0, aboutY], [1, -aboutX]]) {
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    for (const at of vectors) [at[axis], at[2]] = [cos * at[axis] + sin * at[2], cos * at[2] - sin * at[axis]];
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

function draw() {
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, window.devicePixelRatio || 1];
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const pen = canvas.getContext("2d");
  const scale = zoom * Math.min(width / 2 / extent[0], height / 2 / extent[1], 70);
  const place = (at) => [width / 2 + scale * at[0], height / 2 - scale * at[1]];
  const ballSize = (atom) => scale * (hasEllipsoids ? 0.04 + 0.27 * Math.min(atom.radius, 1) : 0.16 + 0.2 * atom.radius);
  pen.scale(ratio, ratio);
  pen.lineCap = "round";

  function drawHalfBond(atom, middle) {
    pen.beginPath();
    pen.moveTo(...place(atom.at));
    pen.lineTo(...place(middle));
    [pen.strokeStyle, pen.lineWidth] = [atom.colour, (hasEllipsoids ? 0.07 : 0.13) * scale];
    pen.stroke();
  }

  function drawBall(atom) {
    const [[x, y], size] = [place(atom.at), ballSize(atom)];
    pen.fillStyle = pen.createRadialGradient(x - size / 3, y - size / 3, 0, x, y, size);
    pen.fillStyle.addColorStop(0, "#fff");
    pen.fillStyle.addColorStop(0.6, atom.colour);
    pen.beginPath();
    pen.arc(x, y, size, 0, 2 * Math.PI);
    pen.fill();
  }

  if (atoms.length > MOST_SHADED) {
    drawSticks(pen, place, scale);
  } else {
    const drawAtom = (atom) => (atom.axes ? drawEllipsoid(pen, place, scale, atom) : drawBall(atom));
    const shapes = atoms.filter((atom) => isShown(atom)).map((atom) => [atom.at[2], () => drawAtom(atom), atom.minor]);
    for (const [atom, other] of bonds.filter((ends) => isShown(...ends))) {
      const middle = atom.at.map((value, axis) => (value + other.at[axis]) / 2);
      shapes.push([Math.min(atom.at[2], middle[2]) - 0.01, () => drawHalfBond(atom, middle), atom.minor || other.minor]);
    }
    for (const [, paint, isMinor] of shapes.sort((one, other) => one[0] - other[0])) {
      pen.globalAlpha = isMinor ? PALE : 1;
      pen.setLineDash(isMinor ? [0.08 * scale, 0.14 * scale] : []);
      paint();
    }
    pen.globalAlpha = 1;
    pen.setLineDash([]);
  }
  if (showLabels.checked) drawLabels(pen, place, ballSize);
  if (showPeaks.checked) drawPeaks(pen, place);
}

// Its outline, and the near halves of its three principal ellipses.
function drawEllipsoid(pen, place, scale, atom) {
  const [x, y] = place(atom.at);
  const axes = atom.axes.map(([u, v, w]) => [u, -v, w].map((value) => value * HALF_OF_THE_TIME * scale));
  const moment = (i, j) => axes.reduce((sum, axis) => sum + axis[i] * axis[j], 0);
  const [mean, half] = [(moment(0, 0) + moment(1, 1)) / 2, (moment(0, 0) - moment(1, 1)) / 2];
  const spread = Math.hypot(half, moment(0, 1));
  const [long, short] = [mean + spread, Math.max(mean - spread, 0)].map(Math.sqrt);
  pen.fillStyle = pen.createRadialGradient(x - short / 3, y - short / 3, 0, x, y, long);
  pen.fillStyle.addColorStop(0, "#fff");
  pen.fillStyle.addColorStop(0.9, atom.colour);
  pen.beginPath();
  pen.ellipse(x, y, long, short, Math.atan2(moment(0, 1), half) / 2, 0, 2 * Math.PI);
  pen.fill();
  axes.forEach((one, index) => {
    const other = axes[(index + 1) % 3];
    const start = Math.atan2(other[2], one[2]) - Math.PI / 2;
    for (let step = 0; step <= 12; step++) {
      const [cos, sin] = [Math.cos(start + (step * Math.PI) / 12), Math.sin(start + (step * Math.PI) / 12)];
      pen[step ? "lineTo" : "moveTo"](x + cos * one[0] + sin * other[0], y + cos * one[1] + sin * other[1]);
    }
  });
  [pen.strokeStyle, pen.lineWidth] = ["#1d232a", Math.min(0.8, short / 8)];
  pen.stroke();
}

function drawPeaks(pen, place) {
  [pen.font, pen.fillStyle] = ["11px system-ui, sans-serif", "#a35a00"];
  for (const peak of peaks) {
    const [x, y] = place(peak.at);
    pen.fillRect(x - 3, y - 3, 6, 6);
    pen.fillText(peak.label, x + 5, y + 11);
  }
}

// One path for each colour in each slab of depth. The further slabs are fainter, and a minor part is in the last.
function drawSticks(pen, place, scale) {
  const reach = atoms.reduce((most, atom) => Math.max(most, Math.abs(atom.at[2])), 0) + 0.01;
  const slabs = Array.from({ length: SLABS }, () => new Map());
  function pathOf(atom) {
    const slab = slabs[atom.minor ? 0 : Math.floor((SLABS * (atom.at[2] + reach)) / (2 * reach))];
    if (!slab.has(atom.colour)) slab.set(atom.colour, new Path2D());
    return slab.get(atom.colour);
  }
  const bonded = new Set(bonds.map(([atom]) => atom));
  for (const [atom, other] of bonds.filter((ends) => isShown(...ends))) {
    const [[x, y], [u, v], path] = [place(atom.at), place(other.at), pathOf(atom)];
    path.moveTo(x, y);
    path.lineTo((x + u) / 2, (y + v) / 2);
  }
  for (const atom of atoms.filter((atom) => !bonded.has(atom) && isShown(atom))) {
    const [[x, y], size] = [place(atom.at), 0.15 * scale];
    pathOf(atom).rect(x - size, y - size, 2 * size, 2 * size);
  }
  [pen.lineWidth, pen.lineCap] = [Math.max(0.2 * scale, 1), "butt"];
  slabs.forEach((slab, depth) => {
    pen.globalAlpha = 0.3 + (0.7 * depth) / (SLABS - 1);
    for (const [colour, path] of slab) {
      pen.strokeStyle = colour;
      pen.stroke(path);
    }
  });
  pen.globalAlpha = 1;
}

// Heavy atoms come first; a label that would cover another waits until the view is zoomed or turned.
function drawLabels(pen, place, ballSize) {
  const taken = [];
  const spacing = atoms.length > MOST_SHADED ? 3 : atoms.length > 100 ? 1.8 : 1;
  [pen.font, pen.fillStyle, pen.strokeStyle, pen.lineWidth] = ["12px system-ui, sans-serif", "#1d232a", "#f5f7f9", 3];
  for (const atom of atoms.filter((atom) => atom.label && isShown(atom))) {
    const [centre, offset] = [place(atom.at), 0.8 * ballSize(atom)];
    const [x, y] = [centre[0] + offset, centre[1] - offset];
    if (taken.some(([u, v]) => Math.abs(u - x) < 26 * spacing && Math.abs(v - y) < 12 * spacing)) continue;
    taken.push([x, y]);
    pen.strokeText(atom.label, x, y);
    pen.fillText(atom.label, x, y);
  }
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
  const turn = { ArrowLeft: [-0.15, 0], ArrowRight: [0.15, 0], ArrowUp: [0, -0.15], ArrowDown: [0, 0.15] }[event.key];
  if (!turn) return;
  event.preventDefault();
  rotate(...turn);
});
for (const box of [showLabels, showPeaks, showMinor]) box.addEventListener("change", draw);
window.addEventListener("resize", draw);
draw();
