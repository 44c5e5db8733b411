"use strict";

// Sort a table by the column of this heading. A second click reverses the order. Empty cells come last.
function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const numeric = "numeric" in heading.dataset;
  const compare = numeric ? (a, b) => a - b : new Intl.Collator("en", { numeric: true }).compare;
  const rows = [...table.tBodies[0].rows].map((row) => {
    const text = row.cells[heading.cellIndex].textContent.trim();
    return { row, empty: text === "", key: numeric ? parseFloat(text.replaceAll(",", "")) : text };
  });
  rows.sort((a, b) => a.empty - b.empty || (a.empty ? 0 : sign * compare(a.key, b.key)));
  table.tBodies[0].replaceChildren(...rows.map((item) => item.row));
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

// Draw the hypnograms of the chosen night. `data` comes from `viewer_data` in page/nights.py.
function startViewer(viewer, data) {
  const [select, whole, svg, caption] = ["select", "input", "svg", ".caption"].map((s) => viewer.querySelector(s));
  const nightsTable = document.querySelector('[data-file="nights.csv"]');
  const nameOf = (row) => row.cells[0].textContent.trim();
  const rows = new Map([...nightsTable.tBodies[0].rows].map((row) => [nameOf(row), row]));
  const colours = { scored: "#0072B2", predicted: "#D55E00" };
  const epochsPerHour = 120;

  function add(tag, attributes, text) {
    const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    if (text) element.textContent = text;
  }

  // Read runs such as "a12c40": a letter for the class, then the number of epochs.
  function decode(text) {
    let start = 0;
    return [...text.matchAll(/([a-z])(\d+)/g)].map(([, letter, length]) => (
      { index: letter.charCodeAt(0) - 97, start, stop: (start += Number(length)) }));
  }

  function draw() {
    const night = data.nights[select.selectedIndex];
    const kinds = Object.keys(colours).filter((kind) => kind in night);
    const runs = Object.fromEntries(kinds.map((kind) => [kind, decode(night[kind])]));
    const end = Math.max(...kinds.map((kind) => runs[kind].at(-1).stop));
    const [from, to] = whole.checked ? [0, end] : night.window;
    const [left, width, step] = [50, Math.max(svg.clientWidth, 300) - 60, 18];
    const x = (epoch) => left + (width * (Math.min(Math.max(epoch, from), to) - from)) / (to - from);
    const height = kinds.reduce((sum, kind) => sum + (data[kind].length + 1.5) * step, 0);
    svg.replaceChildren();
    svg.setAttribute("viewBox", `0 0 ${width + 60} ${height + 36}`);
    add("rect", { x: x(night.window[0]), y: 0, width: x(night.window[1]) - x(night.window[0]), height, fill: "#f1f5f9" });
    let top = 0;
    for (const kind of kinds) {
      const depth = (name) => ({ W: 0, R: 1 })[name] ?? 2;
      const order = [...data[kind]].sort((a, b) => depth(a) - depth(b));
      const y = (name) => top + (order.indexOf(name) + 1.5) * step;
      add("text", { x: left + 4, y: top + 14, fill: colours[kind], "font-weight": 600 }, kind);
      for (const name of order) add("text", { x: left - 6, y: y(name) + 4, "text-anchor": "end" }, name);
      let [path, joined] = ["", false];
      for (const run of runs[kind].filter((item) => item.stop > from && item.start < to)) {
        const name = data[kind][run.index];
        if (name) path += `${joined ? "L" : "M"}${x(run.start)} ${y(name)}H${x(run.stop)}`;
        joined = Boolean(name);
      }
      add("path", { d: path, fill: "none", stroke: colours[kind], "stroke-width": 1.3 });
      top += (order.length + 1.5) * step;
    }
    const every = Math.ceil((to - from) / epochsPerHour / (width / 45));
    for (let hour = Math.ceil(from / epochsPerHour); hour * epochsPerHour <= to; hour += every) {
      add("text", { x: x(hour * epochsPerHour), y: height + 14, "text-anchor": "middle" }, String(hour));
    }
    add("text", { x: left + width / 2, y: height + 32, "text-anchor": "middle" }, "Hours from the start of the recording");
    const headings = nightsTable.tHead.rows[0].cells;
    caption.textContent = [...(rows.get(night.name)?.cells ?? [])]
      .filter((cell) => cell.textContent.trim())
      .map((cell) => `${headings[cell.cellIndex].textContent}: ${cell.textContent.trim()}`).join(" · ");
  }

  select.append(...data.nights.map((night) => new Option(night.name)));
  viewer.addEventListener("change", draw);
  window.addEventListener("resize", draw);
  for (const button of viewer.querySelectorAll("button")) {
    button.addEventListener("click", () => {
      select.selectedIndex = (select.selectedIndex + Number(button.dataset.step) + select.length) % select.length;
      draw();
    });
  }
  nightsTable.tBodies[0].addEventListener("click", (event) => {
    const index = data.nights.findIndex((night) => night.name === nameOf(event.target.closest("tr")));
    if (index < 0) return;
    select.selectedIndex = index;
    draw();
    viewer.scrollIntoView({ block: "nearest" });
  });
  draw();
}

for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => sortBy(button.parentElement));
}
// The page is often shared without its folder, so each link saves the figure that is embedded in the page.
for (const link of document.querySelectorAll("a.save")) link.href = link.closest("figure").querySelector("img").src;
const viewer = document.getElementById("viewer");
if (viewer) startViewer(viewer, JSON.parse(document.getElementById("viewer-data").textContent));
