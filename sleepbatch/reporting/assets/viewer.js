// The view of one night in the report, and the ways to choose that night.
function drawNight(svg, data, night, [from, to], review) {
  const drawing = new NightDrawing(svg, from, to);
  if (night.spectrogram) {
    drawing.heading(`Spectrogram of ${night.marks[0][0]} (Hz)`);
    drawing.picture(night.spectrogram, 150, [5, 10, 15, 20].map((hz) => [hz, (hz - 0.25) / data.topHz]));
  }
  for (const track of night.tracks) drawing.hypnogram(track, data.trackColours[track.kind], night.window);
  if (night.probabilities) {
    drawing.heading("Probabilities", undefined, data.classColours);
    drawing.picture(night.probabilities, 70, [["0", 0.05], ["1", 0.95]]);
  }
  for (const [index, panel] of (night.measures?.panels ?? []).entries()) {
    drawing.heading(panel.title);
    drawing.picture(night.measures, panel.height, panel.ticks, index);
  }
  for (const [channel, code] of night.marks) {
    const runs = drawing.visible(decode(code));
    const key = data.markColours.filter((_, index) => runs.some((run) => run.index === index));
    drawing.heading(`Bad signal in ${channel}${runs.length ? "" : ": none"}`, undefined, key);
    drawing.strip(runs, (run) => [data.markColours[run.index][1], `${epochsInWords(run)}: ${data.markColours[run.index][0]}`]);
  }
  if (night.review) {
    drawing.heading("Epochs to review");
    drawing.strip(review, (epoch) => ["#48515b", epoch.text]);
  }
  drawing.timeAxis(night);
}

function element(tag, textContent, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent }, properties);
}

function nameOf(row) {
  return row.cells[0].textContent.trim();
}

class NightViewer {
  constructor(root, data) {
    this.data = data;
    this.part = (selector) => root.querySelector(selector);
    this.root = root;
    this.nights = new Map(data.nights.map((night) => [night.name, night]));
    this.table = document.querySelector('[data-file="nights.csv"]');
    this.rows = new Map([...this.table.tBodies[0].rows].map((row) => [nameOf(row), row]));
    // Previous and Next follow the table from which a night was last opened.
    this.leadingTable = this.table;
    this.name = data.nights[0].name;
  }

  static address(name) {
    return `#night=${encodeURIComponent(name)}`;
  }

  isFlagged(name) {
    const headings = [...this.table.tHead.rows[0].cells];
    const cells = headings.filter((heading) => ["Flagged because", "Signal faults"].includes(heading.textContent))
      .map((heading) => this.rows.get(name)?.cells[heading.cellIndex].textContent.trim());
    return cells.some(Boolean) || (this.nights.get(name)?.verdict?.trust ?? "ok") !== "ok";
  }

  matches(name) {
    const text = [...(this.rows.get(name)?.cells ?? [])].map((cell) => cell.textContent).join(" ") || name;
    const words = this.part("#search").value.toLowerCase().split(/\s+/);
    return words.every((word) => text.toLowerCase().includes(word)) && (!this.part("#flagged").checked || this.isFlagged(name));
  }

  // The nights that the search leaves, in the table's order. A very long table lacks the last ones.
  order() {
    const names = new Set([...[...this.leadingTable.tBodies[0].rows].map(nameOf), ...this.nights.keys()]);
    return [...names].filter((name) => this.nights.has(name) && this.matches(name));
  }

  search() {
    this.leadingTable = this.table;
    for (const [name, row] of this.rows) row.hidden = !this.matches(name);
    fold(this.table);
    const found = this.order();
    this.part("output").textContent = found.length < this.nights.size ? `${found.length} of ${this.nights.size} nights` : "";
    if (found.length && !found.includes(this.name)) {
      this.name = found[0];
      history.replaceState(null, "", NightViewer.address(this.name));
    }
    this.draw();
  }

  open(name) {
    if (location.hash !== NightViewer.address(name)) history.pushState(null, "", NightViewer.address(name));
    this.name = name;
    this.draw();
  }

  step(by) {
    const names = this.order();
    const at = names.indexOf(this.name);
    if (names.length) this.open(names.at(at < 0 ? 0 : (at + by) % names.length));
  }

  // The address decides which night is shown, so Back, Forward, a reload and a link all agree.
  followAddress() {
    const name = new URLSearchParams(location.hash.slice(1)).get("night");
    if (this.nights.has(name)) this.name = name;
    else if (!location.hash) this.name = this.data.nights[0].name;
    this.draw();
    if (name === null) return;
    this.root.scrollIntoView();
    if (!this.nights.has(name)) this.part("output").textContent = `This report has no night named ${name}.`;
  }

  drawFacts() {
    const headings = this.table.tHead.rows[0].cells;
    const cells = [...(this.rows.get(this.name)?.cells ?? [])].filter((cell) => cell.textContent.trim());
    this.part("dl").replaceChildren(...cells.map((cell) => {
      const fact = element("div", "", { className: cell.textContent.length > 24 ? "long" : "" });
      fact.append(element("dt", headings[cell.cellIndex].textContent.trim()), element("dd", cell.textContent.trim()));
      return fact;
    }));
  }

  draw() {
    const night = this.nights.get(this.name);
    const label = ({ name, verdict }) => (verdict && verdict.trust !== "ok" ? `${name} (${verdict.trust})` : name);
    const names = [...new Set([...this.order(), this.name])];
    this.part("select").replaceChildren(...names.map((name) => new Option(label(this.nights.get(name)), name, false, name === this.name)));
    this.part("#address").href = NightViewer.address(this.name);
    for (const [name, row] of this.rows) row.classList.toggle("current", name === this.name);

    const review = night.review ? epochsToReview(night, this.data.classes) : [];
    drawNight(this.part("svg"), this.data, night, this.part("#whole").checked ? [0, night.epochs] : night.shown, review);
    Object.assign(this.part(".verdict"), { hidden: !night.verdict, textContent: night.verdict?.text ?? "" });
    this.part(".verdict").dataset.trust = night.verdict?.trust ?? "";
    this.part("details").hidden = !review.length;
    this.part("summary").textContent = `Epochs to review (${review.length}), counted from 0, with the model's first and second choice`;
    this.part("ul").replaceChildren(...review.map((epoch) => {
      const item = element("li", epoch.text);
      item.dataset.time = timeText(night, epochStart(night, epoch.start));
      return item;
    }));
    this.drawFacts();
  }

  linkRowsOf(table) {
    const open = (row) => {
      // A click that selects text must not move the page.
      if (!getSelection().isCollapsed && row.contains(getSelection().anchorNode)) return;
      this.leadingTable = table;
      this.open(nameOf(row));
      this.root.scrollIntoView();
      this.part("select").focus({ preventScroll: true });
    };
    for (const row of table.tBodies[0].rows) {
      if (!this.nights.has(nameOf(row))) continue;
      row.cells[0].replaceChildren(element("a", nameOf(row), { href: NightViewer.address(nameOf(row)), draggable: false }));
      let waiting;
      row.addEventListener("mousedown", () => clearTimeout(waiting));
      row.addEventListener("click", (event) => {
        if (event.ctrlKey || event.metaKey || event.shiftKey) return;
        event.preventDefault();
        if (row.cells[0].contains(event.target)) open(row);
        // The first click of a double click, which selects a word, looks like any other.
        else if (event.detail === 1) waiting = setTimeout(open, 400, row);
      });
    }
  }

  start() {
    for (const table of document.querySelectorAll("table")) {
      if (table.tHead.rows[0].cells[0].textContent === "Recording") this.linkRowsOf(table);
    }
    this.table.addEventListener("sorted", () => this.search());
    for (const id of ["#search", "#flagged"]) this.part(id).addEventListener("input", () => this.search());
    this.part("select").addEventListener("change", (event) => this.open(event.target.value));
    this.part("#whole").addEventListener("change", () => this.draw());
    for (const button of this.root.querySelectorAll("[data-step]")) {
      button.addEventListener("click", () => this.step(Number(button.dataset.step)));
    }
    window.addEventListener("resize", () => this.draw());
    window.addEventListener("popstate", () => this.followAddress());
    // The figures above have their heights only once they are loaded.
    window.addEventListener("load", () => location.hash.startsWith("#night=") && this.root.scrollIntoView());
    this.followAddress();
  }
}

const viewer = document.getElementById("viewer");
if (viewer) new NightViewer(viewer, JSON.parse(document.getElementById("viewer-data").textContent)).start();
