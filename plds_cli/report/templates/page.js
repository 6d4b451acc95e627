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

const byId = (id) => document.getElementById(id);
for (const part of document.querySelectorAll(".scripted")) part.hidden = false;

// One network is chosen for the whole page: its edges stand out, and the viewer shows it.
let chosen = null;
function showEdges(node) {
  for (const edge of document.querySelectorAll("[data-ends]")) {
    const own = edge.dataset.ends.split(" ").includes(node);
    edge.classList.toggle("dim", node !== null && !own);
    edge.classList.toggle("lit", own);
  }
}
function choose(node) {
  showEdges(chosen = node);
  if (byId("node-choice")) byId("node-choice").value = node ?? "";
  document.dispatchEvent(new CustomEvent("chosen", { detail: node }));
}
byId("node-choice")?.addEventListener("change", ({ target }) => choose(target.value || null));
for (const item of document.querySelectorAll("[data-choose]")) {
  const node = item.dataset.choose, toggle = () => choose(node === chosen && !item.href ? null : node);
  item.addEventListener("click", toggle);
  item.addEventListener("keydown", (event) => event.key === "Enter" && !item.href && toggle());
  if (item.dataset.node) {
    item.addEventListener("mouseenter", () => showEdges(node));
    item.addEventListener("mouseleave", () => showEdges(chosen));
  }
}

function arrangeNetworks() {
  const value = (id) => byId(id)?.value ?? "", key = value("network-sort"), cards = [...byId("network-list").children];
  const order = (a, b) => Number(b) - Number(a) || (key === "label" ? b.localeCompare(a) : a.localeCompare(b));
  cards.sort((a, b) => order(a.dataset[key], b.dataset[key]) || b.dataset.number - a.dataset.number);
  for (const card of cards) {
    card.hidden = !card.dataset.label.includes(value("network-label"))
      || Number(card.dataset.reliability) < Number(value("network-least") || -1)
      || !card.querySelector("header").textContent.toLowerCase().includes(value("network-find").toLowerCase());
  }
  byId("network-list").append(...cards);
}
byId("network-sort")?.closest(".controls").addEventListener("input", arrangeNetworks);

const PRINT_PIXELS = 2400;  // 8 inches at 300 dots an inch
function download(address, name) {
  Object.assign(document.createElement("a"), { href: address, download: name }).click();
}
// A card's cuts, side by side under its heading.
function drawingOfCuts(figure) {
  const element = (tag, attributes, text = "") => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
    return Object.assign(made, { textContent: text });
  };
  const cuts = [...figure.querySelectorAll("figure")], width = 200 * cuts.length, height = 224;
  const heading = [figure.dataset.title, figure.closest("section").querySelector("header b")?.textContent].join(" ").trim();
  const drawing = element("svg", { width, height, viewBox: `0 0 ${width} ${height}`, "font-family": "sans-serif", "font-size": 12, fill: "white" });
  drawing.append(element("rect", { width, height, fill: "black" }), element("text", { x: 4, y: 15 }, heading));
  cuts.forEach((cut, k) => drawing.append(
    element("image", { x: 200 * k, y: 20, width: 200, height: 186, href: cut.querySelector("img").src }),
    element("text", { x: 200 * k + 4, y: 36 }, cut.querySelector("i").textContent),
    element("text", { x: 200 * k + 100, y: 219, "text-anchor": "middle" }, cut.querySelector("figcaption").textContent)));
  return [addressOf(drawing), heading, { clientWidth: width, clientHeight: height }];
}
const addressOf = (drawing) => "data:image/svg+xml," + encodeURIComponent(new XMLSerializer().serializeToString(drawing));
function drawingOf(figure) {
  if (figure.dataset.title) return drawingOfCuts(figure);
  const picture = figure.querySelector("svg, img"), name = picture.alt || picture.getAttribute("aria-label");
  if (picture.src) return [picture.src, name, picture];
  const copy = picture.cloneNode(true);
  for (const edge of copy.querySelectorAll(".dim")) edge.remove();
  for (const edge of copy.querySelectorAll(".lit")) edge.setAttribute("opacity", 0.95);
  for (const side of ["width", "height"]) copy.setAttribute(side, picture.viewBox.baseVal[side]);
  return [addressOf(copy), name, picture];
}
async function save(figure, format) {
  const [address, name, { clientWidth, clientHeight }] = drawingOf(figure);
  if (format === "SVG") return download(address, `${name}.svg`);
  const picture = Object.assign(new Image(), { src: address }), height = PRINT_PIXELS * clientHeight / clientWidth;
  const canvas = Object.assign(document.createElement("canvas"), { width: PRINT_PIXELS, height }), pen = canvas.getContext("2d");
  await picture.decode();
  pen.fillStyle = "white";
  pen.fillRect(0, 0, PRINT_PIXELS, height);
  pen.drawImage(picture, 0, 0, PRINT_PIXELS, height);
  download(canvas.toDataURL(), `${name}.png`);
}
for (const figure of document.querySelectorAll(".saved")) {
  const buttons = figure.appendChild(Object.assign(document.createElement("span"), { className: "save" }));
  for (const format of ["SVG", "PNG"]) {
    buttons.append(Object.assign(document.createElement("button"), { textContent: format, onclick: () => save(figure, format) }));
  }
}
