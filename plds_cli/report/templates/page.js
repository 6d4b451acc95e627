"use strict";

for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => {
    const heading = button.parentElement, body = heading.closest("table").tBodies[0];
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentElement.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const key = (row) => row.cells[heading.cellIndex].textContent.trim();
    const order = (a, b) => Number(a) - Number(b) || a.localeCompare(b, "en", { numeric: true });
    body.append(...[...body.rows].sort((a, b) => sign * order(key(a), key(b))));
  });
}

for (const node of document.querySelectorAll(".graph [data-node]")) {
  const edges = node.closest("svg").querySelectorAll("[data-ends]");
  const focus = (on) => edges.forEach((edge) =>
    edge.classList.toggle("dim", on && !edge.dataset.ends.split(" ").includes(node.dataset.node)));
  for (const name of ["mouseenter", "focus"]) node.addEventListener(name, () => focus(true));
  for (const name of ["mouseleave", "blur"]) node.addEventListener(name, () => focus(false));
}

const canvas = document.getElementById("cloud");
if (canvas) {
  const { points, size, colours } = JSON.parse(document.getElementById("cloud-data").textContent);
  const pen = canvas.getContext("2d"), only = document.getElementById("cloud-only"), zoom = canvas.height / 1900;
  let yaw = 0.6, pitch = 0.5;
  const project = ([x, y, z, label]) => {
    const across = x * Math.cos(yaw) - y * Math.sin(yaw), away = x * Math.sin(yaw) + y * Math.cos(yaw);
    const up = z * Math.cos(pitch) + away * Math.sin(pitch), depth = away * Math.cos(pitch) - z * Math.sin(pitch);
    return [canvas.width / 2 + zoom * across, canvas.height / 2 - zoom * up, depth, label];
  };
  const draw = () => {
    pen.clearRect(0, 0, canvas.width, canvas.height);
    for (const [x, y, , label] of points.map(project).sort((a, b) => b[2] - a[2])) {
      const shown = label && [0, label].includes(Number(only.value));
      pen.globalAlpha = shown ? 0.9 : 0.3;
      pen.fillStyle = colours[shown ? label : 0];
      pen.beginPath();
      pen.arc(x, y, shown ? 0.6 * zoom * size : 2, 0, 2 * Math.PI);
      pen.fill();
    }
    Object.assign(pen, { globalAlpha: 1, fillStyle: "#1f2933", font: "24px sans-serif", textAlign: "center" });
    for (const place of [[-860, 0, 0, "L"], [860, 0, 0, "R"], [0, 900, 0, "A"], [0, -900, 0, "P"]]) {
      const [x, y, , letter] = project(place);
      pen.fillText(letter, x, y);
    }
  };
  const turn = (sideways, down) => { yaw += sideways; pitch += down; draw(); };
  canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
  canvas.addEventListener("pointermove", (event) => event.buttons && turn(event.movementX / 120, event.movementY / 120));
  canvas.addEventListener("keydown", (event) => {
    const way = { ArrowLeft: [-0.2, 0], ArrowRight: [0.2, 0], ArrowUp: [0, -0.2], ArrowDown: [0, 0.2] }[event.key];
    if (way) { event.preventDefault(); turn(...way); }
  });
  only.addEventListener("change", draw);
  draw();
}
