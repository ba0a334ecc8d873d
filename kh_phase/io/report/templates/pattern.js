"use strict";
// The observed and the calculated pattern, their difference and the lines, on a canvas that can be zoomed.
(() => {
  const data = JSON.parse(document.getElementById("points").textContent);
  const [plot, showsRoot] = ["pattern", "root"].map((id) => document.getElementById(id));
  const whole = [data.angles[0], data.angles.at(-1)];
  const [LEFT, RIGHT, TOP, NARROWEST, MOST_INDICES] = [58, 12, 12, 0.02, 24];
  let range = [...whole];
  let dragged = null;

  const across = (angle) => LEFT + ((angle - range[0]) / (range[1] - range[0])) * (plot.clientWidth - LEFT - RIGHT);
  const angleAt = (x) => range[0] + ((x - LEFT) / (plot.clientWidth - LEFT - RIGHT)) * (range[1] - range[0]);
  const isShown = (angle) => angle >= range[0] && angle <= range[1];
  const scaled = (count) => (showsRoot.checked ? Math.sqrt(Math.max(count, 0)) : count);

  function ticks(low, high, most) {
    const rough = (high - low) / most;
    const step = [1, 2, 5, 10].map((own) => own * 10 ** Math.floor(Math.log10(rough))).find((own) => own >= rough);
    const first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => +((first + at) * step).toPrecision(8));
  }

  function draw() {
    const [width, height, pen] = [plot.clientWidth, plot.clientHeight, plot.getContext("2d")];
    [plot.width, plot.height] = [width * devicePixelRatio, height * devicePixelRatio];
    pen.scale(devicePixelRatio, devicePixelRatio);
    const rows = [...data.angles.keys()].filter((row) => isShown(data.angles[row]));
    const counts = rows.flatMap((row) => [data.observed[row], data.calculated[row]]);
    const [low, high] = [counts.reduce((a, b) => Math.min(a, b), 0), counts.reduce((a, b) => Math.max(a, b), 1e-9)];
    const [base, middle] = [0.7 * height, 0.84 * height];
    const up = (count) => base - ((scaled(count) - scaled(low)) / (scaled(high) - scaled(low))) * (base - TOP);
    const stroke = (colour, heightOf) => {
      pen.beginPath();
      rows.forEach((row) => pen.lineTo(across(data.angles[row]), heightOf(row)));
      pen.strokeStyle = colour;
      pen.stroke();
    };
    Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: "#3c4650", textAlign: "right" });
    ticks(low, high, 6).forEach((count) => pen.fillText(count, LEFT - 6, up(count) + 4));
    pen.textAlign = "center";
    ticks(...range, width / 70).forEach((angle) => pen.fillText(angle, across(angle), height - 20));
    pen.fillText("2θ (°)", width / 2, height - 5);
    const lines = [...data.lines.keys()].filter((line) => isShown(data.lines[line]));
    pen.fillStyle = "#1a7f46";
    let free = 0;
    for (const line of lines) {
      const x = across(data.lines[line]);
      pen.fillRect(x - 0.5, base + 5, 1, 9);
      if (lines.length <= MOST_INDICES && x > free) {
        pen.fillText(data.indices[line], x, base + 27);
        free = x + pen.measureText(data.indices[line]).width + 8;
      }
    }
    pen.fillStyle = "#2b6cb0";
    rows.forEach((row) => pen.fillRect(across(data.angles[row]) - 1, up(data.observed[row]) - 1, 2, 2));
    stroke("#a8b1bb", (row) => up(data.background[row]));
    stroke("#b3261e", (row) => up(data.calculated[row]));
    stroke("#5b6672", (row) => middle + up(data.observed[row]) - up(data.calculated[row]));
    pen.fillStyle = "#d9660b";
    for (const angle of data.foreign.filter(isShown)) {
      pen.fillText("▼", across(angle), up(data.observed[data.angles.indexOf(angle)] ?? 0) - 6);
    }
    pen.fillStyle = "#2b6cb022";
    if (dragged) pen.fillRect(dragged[0], 0, dragged[1] - dragged[0], height);
    plot.dataset.range = range.map((own) => own.toFixed(2)).join(" ");
  }

  function show(first, last) {
    const span = Math.min(Math.max(last - first, NARROWEST), whole[1] - whole[0]);
    const start = Math.min(Math.max(first, whole[0]), whole[1] - span);
    range = [start, start + span];
    draw();
  }

  const zoom = (about, factor) => show(...range.map((end) => about + (end - about) * factor));
  plot.addEventListener("wheel", (event) => {
    event.preventDefault();
    zoom(angleAt(event.offsetX), event.deltaY > 0 ? 1.25 : 0.8);
  });
  plot.addEventListener("pointerdown", (event) => (dragged = [event.offsetX, event.offsetX]));
  plot.addEventListener("pointermove", (event) => dragged && ((dragged[1] = event.offsetX), draw()));
  addEventListener("pointerup", () => {
    const ends = dragged?.toSorted((one, other) => one - other);
    dragged = null;
    if (ends) show(...(ends[1] - ends[0] > 4 ? ends.map(angleAt) : range));
  });
  plot.addEventListener("keydown", (event) => {
    const [factor, step] = [{ "+": 0.7, "-": 1.4 }[event.key], { ArrowLeft: -0.2, ArrowRight: 0.2 }[event.key]];
    if (factor) zoom((range[0] + range[1]) / 2, factor);
    if (step) show(...range.map((end) => end + step * (range[1] - range[0])));
  });
  document.getElementById("whole").addEventListener("click", () => show(...whole));
  showsRoot.addEventListener("change", draw);
  addEventListener("resize", draw);
  draw();
})();
